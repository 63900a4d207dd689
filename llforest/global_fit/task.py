"""What a global model is fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from llforest._typing import Floats, Ints

_ROWS_PER_BLOCK = 10


@dataclass(frozen=True, eq=False)
class Task:
    """The model is ``target = sum over blocks b of function_b(x) * multipliers[:, b]``.

    The first multiplier is one, and its function is the level. Only the level may use the
    columns of `adjusters`, such as propensities, so they are not needed to predict an effect.
    """

    target: Floats
    multipliers: Floats
    weight: Floats
    adjusters: Floats

    @classmethod
    def of(
        cls,
        target: Floats,
        weight: Floats,
        regressors: Floats | None = None,
        adjusters: Floats | None = None,
    ) -> "Task":
        """Return the task for a mean; or with `regressors`, for their coefficients too."""
        none = np.zeros((len(target), 0))
        regressors = none if regressors is None else regressors
        multipliers = np.hstack([np.ones((len(target), 1)), regressors])
        adjusters = none if adjusters is None else adjusters[:, adjusters.std(axis=0) > 1e-9]
        adjusters = (adjusters - adjusters.mean(axis=0)) / adjusters.std(axis=0)
        return cls(target, multipliers, weight, adjusters)

    @property
    def n_blocks(self) -> int:
        """The number of functions."""
        return int(self.multipliers.shape[1])

    @property
    def has_arms(self) -> bool:
        """Whether the regressors are the indicators of all arms but a baseline."""
        regressors = self.multipliers[:, 1:]
        return bool(np.isin(regressors, (0, 1)).all() and regressors.sum(axis=1).max() == 1)

    @cached_property
    def directions(self) -> Floats:
        """The combinations of blocks in which a term may enter.

        They are each block alone; and with arms, the baseline alone, so that no arm is special.
        """
        alone = np.eye(self.n_blocks)
        return np.vstack([alone, alone[0] - alone[1:].sum(axis=0)]) if self.has_arms else alone

    def is_estimable(self, rows: Ints) -> bool:
        """Whether some rows are enough to tell the blocks apart."""
        multipliers = self.multipliers[rows] * np.sqrt(self.weight[rows, None])
        sizes = np.linalg.eigvalsh(multipliers.T @ multipliers)
        return len(rows) > _ROWS_PER_BLOCK * self.n_blocks and sizes[0] > 1e-8 * sizes[-1]

    def training_rows(self, rows: Ints, columns: Floats) -> "TrainingRows":
        """Return some rows, given their terms and adjusters as columns x rows."""
        root = np.sqrt(self.weight[rows] / self.weight[rows].mean())
        target = self.target[rows]
        centre = float(np.average(target, weights=root**2))
        spread = float(np.abs(target - centre).mean()) or 1.0
        return TrainingRows(
            columns,
            self.adjusters.shape[1],
            root * (target - centre) / spread,
            self.directions,
            self.directions @ self.multipliers[rows].T * root,
            centre,
            spread,
        )


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """One model's rows. `columns` has a row for each column, and the adjusters come last.

    The target has had `centre` taken off, and is divided by `spread`. It and `roots`, the
    multipliers in each direction, are times the square root of the weight.
    """

    columns: Floats
    n_adjusters: int
    target: Floats
    directions: Floats
    roots: Floats
    centre: float
    spread: float

    @property
    def n_blocks(self) -> int:
        """The number of functions."""
        return int(self.directions.shape[1])

    @property
    def n_covariates(self) -> int:
        """The number of columns that any function may use."""
        return len(self.columns) - self.n_adjusters
