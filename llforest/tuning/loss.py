"""The out-of-bag loss, and the one rule by which candidates are compared."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.model import Model
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample, fitted_outcomes
from llforest.options import Options
from llforest.tuning.lasso import ScreeningLasso

# A more complex model must gain this many standard errors of the paired difference.
BEYOND_NOISE = 1.0
# Beyond these many rows, a random subset is precise enough to compare candidates.
MAX_TUNING_ROWS = 20_000
LAMBDAS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0)
COARSE_LAMBDAS = (1.0, 0.3, 0.03, 0.001)


@dataclass(frozen=True, eq=False)
class Objective:
    """A sample, with the squared error of `multipliers` times its estimates against `targets`.

    The lasso screens each term times each of `directions`, which by default are the multipliers.
    Any `precision` is part of the `weight`, and of the sample's.
    """

    sample: Sample
    targets: Floats
    multipliers: Floats
    weight: Floats
    directions: Floats | None = None
    precision: Floats | None = None

    lambdas: ClassVar[tuple[float, ...]] = LAMBDAS
    max_tuning_rows: ClassVar[int] = MAX_TUNING_ROWS

    @classmethod
    def of(cls, sample: Sample, options: Options, directions: Floats | None = None) -> "Objective":
        """Return the loss in the sample's own outcomes."""
        weight = sample.averaging_weights(options.equalize_cluster_weights)
        return cls(sample, sample.outcomes, sample.multipliers, weight, directions)

    def with_precision(self, precision: Floats) -> "Objective":
        """Return the objective in which quiet rows count for more."""
        given = 1.0 if self.sample.weight is None else self.sample.weight
        sample = replace(self.sample, weight=given * precision)
        return replace(self, sample=sample, weight=self.weight * precision, precision=precision)

    @property
    def population_weight(self) -> Floats:
        """The weights without the precision."""
        return self.weight if self.precision is None else self.weight / self.precision

    def reported(self, losses: Floats, rows: Ints) -> Floats:
        """Return the `mean` without the precision, which can be compared between fits."""
        return replace(self, weight=self.population_weight).mean(losses, rows)

    def pull_on_constant(self) -> Floats:
        """Return how far each row's cluster moves the best constant estimates, as rows x outputs.

        An out-of-bag estimate lacks this, and so moves against its own cluster's outcomes.
        """
        clusters, weighted = self.sample.clusters, self.multipliers.T * self.weight
        loadings = np.linalg.pinv(weighted @ self.multipliers, hermitian=True) @ weighted
        residual = self.targets[:, 0] - self.multipliers @ (loadings @ self.targets[:, 0])
        pulls = [np.bincount(clusters, each * residual) for each in loadings]
        return np.array(pulls, float).T[clusters]

    def losses(self, estimates: Floats, rows: Ints) -> Floats:
        """Return rows x candidates, from rows x candidates x outputs."""
        errors = self.targets[rows, None] - fitted_outcomes(self.multipliers[rows], estimates)
        return np.asarray((errors**2).sum(axis=2))

    def shrunk(self, model: Model, runner: Runner) -> Model:
        """Return a tuned model, with any shrinkage that its estimates need."""
        return model

    @property
    def screened_directions(self) -> Floats:
        """What the terms are multiplied by in the lasso."""
        return self.multipliers if self.directions is None else self.directions

    def lasso(self, terms: Floats, target: Floats, rows: Ints) -> ScreeningLasso:
        """Return the lasso of one target on some rows' terms."""
        return ScreeningLasso(
            terms,
            target,
            self.screened_directions[rows],
            self.weight[rows],
            self.sample.clusters[rows],
            n_targets=self.targets.shape[1],
        )

    def lassos(self, terms: Floats, rows: Ints) -> list[ScreeningLasso]:
        """Return the lassos, any of which can admit a term."""
        return [self.lasso(terms, target, rows) for target in self.targets[rows].T]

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
