"""Each family's out-of-bag loss, and the one rule by which candidates are compared."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.sample import Sample

# A more complex model must gain this many standard errors of the paired difference.
BEYOND_NOISE = 1.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The loss is ``(target - multiplier * estimate) ** 2``, or pinball for quantiles."""

    sample: Sample
    target: Floats
    multiplier: Floats
    weight: Floats

    def losses(self, estimates: Floats, rows: Ints) -> Floats:
        """Return rows x candidates."""
        levels = self.sample.quantiles
        if levels is None:
            return (self.target[rows, None] - self.multiplier[rows, None] * estimates) ** 2
        error = self.target[rows, None, None] - estimates
        return np.asarray(np.maximum(levels * error, (levels - 1) * error).mean(axis=2))

    def mean(self, losses: Floats, rows: Ints) -> Floats:
        """Average each candidate's loss over the rows that all of them could predict."""
        usable = np.isfinite(losses).all(axis=1) & (self.weight[rows] > 0)
        if not usable.any():
            return np.full(losses.shape[1], np.nan)
        return np.asarray(np.average(losses[usable], axis=0, weights=self.weight[rows][usable]))

    def gain(self, incumbent: Floats, challenger: Floats, rows: Ints) -> float:
        """Return the challenger's mean gain, in cluster-robust standard errors."""
        difference = incumbent - challenger
        usable = np.isfinite(difference) & (self.weight[rows] > 0)
        difference, rows = difference[usable], rows[usable]
        if len(rows) < 2 or np.abs(difference).max() <= 1e-9 * np.abs(incumbent[usable]).max():
            return 0.0
        difference /= np.abs(difference).max()
        weight = self.weight[rows] / self.weight[rows].sum()
        mean = weight @ difference
        sums = np.bincount(self.sample.clusters[rows], weight * (difference - mean))
        return float(mean / max(float(np.linalg.norm(sums)), 1e-12))
