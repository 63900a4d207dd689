"""A forest's training data, as arrays."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """Which arrays are present decides the family, and so the labels and the local equation.

    With a treatment, the outcome, treatment and instrument are residuals.
    """

    x: Floats
    outcome: Floats
    clusters: Ints
    weight: Floats | None = None
    treatment: Floats | None = None
    instrument: Floats | None = None
    quantiles: Floats | None = None

    @property
    def n_blocks(self) -> int:
        """Sets of slopes in the local equation: the level's, and perhaps the effect's."""
        return 1 if self.treatment is None else 2

    def residuals(self, estimates: Floats) -> Floats:
        """Return the local equation's residuals, with zero where there is no estimate."""
        exposure = 1.0 if self.treatment is None else self.treatment
        return np.nan_to_num(self.outcome - exposure * estimates)

    def averaging_weights(self, equalize_clusters: bool) -> Floats:
        """Return each row's weight in losses and averages."""
        if equalize_clusters:
            return 1.0 / np.bincount(self.clusters)[self.clusters]
        return np.ones(len(self.outcome)) if self.weight is None else self.weight
