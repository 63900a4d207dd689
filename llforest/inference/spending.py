"""The order in which to spend a budget, given each row's predicted effect and cost in each arm.

Maximising the predicted gain for a mean cost is a linear programme. Its solution climbs each row's
upper hull of cost and effect, and takes all rows' steps by their effect per unit of cost (Sverdrup,
Wu, Athey and Wager, 2025). Arm 0 is the baseline, with no effect and no cost.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints

# A budget that falls short of a step by only this share of itself pays for it.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class SpendingPath:
    """Each step moves a `row` from the arm `previous` to another `arm`.

    It is paid for as the mean cost goes from `start` to `start + length`. Steps that tie share that
    stretch, and each gets the same fraction.
    """

    n_rows: int
    row: Ints
    previous: Ints
    arm: Ints
    start: Floats
    length: Floats

    @classmethod
    def of(
        cls,
        effects: Floats,
        costs: Floats,
        weight: Floats,
        folds: Ints | None = None,
        tie_breaker: Floats | None = None,
    ) -> "SpendingPath":
        """Order the steps. Each of any `folds` has the same budget for each of its rows."""
        row, previous, arm, ratio = _hull_steps(effects, costs)
        folds = np.zeros(len(weight), int) if folds is None else folds
        share = weight / np.bincount(folds, weight)[folds]
        paid = share[row] * (costs[row, arm] - costs[row, previous])
        start, length = np.zeros((2, len(row)))
        for own in (np.flatnonzero(folds[row] == each) for each in np.unique(folds)):
            if tie_breaker is None:
                rank = np.unique(-ratio[own], return_inverse=True)[1]
            else:
                rank = np.lexsort((tie_breaker[row[own]], -ratio[own])).argsort()
            stretches = np.bincount(rank, paid[own])
            start[own], length[own] = (stretches.cumsum() - stretches)[rank], stretches[rank]
        return cls(len(weight), row, previous, arm, start, length)

    @property
    def most(self) -> float:
        """The mean cost beyond which there is nothing left to buy."""
        return float((self.start + self.length).max(initial=0))

    def taken(self, spend: float) -> Floats:
        """Return the fraction of each step that a mean cost pays for."""
        is_paid = self.start + self.length <= spend * (1 + _ROUNDING)
        part = np.maximum(spend - self.start, 0) / np.where(
            is_paid, 1, np.maximum(self.length, 1e-300)
        )
        return np.where(is_paid, 1.0, part)

    def changes(self, values: Floats) -> Floats:
        """Return what each step adds, given rows x arms."""
        return values[self.row, self.arm] - values[self.row, self.previous]

    def by_row(self, of_steps: Floats) -> Floats:
        """Sum each row's steps."""
        return np.asarray(np.bincount(self.row, of_steps, self.n_rows), float)

    def arms(self, spend: float) -> Ints:
        """Return each row's arm after the steps that are paid for in full."""
        moves = (self.taken(spend) == 1) * (self.arm - self.previous)
        return self.by_row(moves).astype(int)


def _hull_steps(effects: Floats, costs: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the steps up each row's hull, in order, with their effect per unit of cost."""
    rows, current = np.arange(len(effects)), np.zeros(len(effects), int)
    steepest, steps = np.full(len(rows), np.inf), []
    for _ in range(effects.shape[1] - 1):
        rise = effects[rows] - effects[rows, current, None]
        run = costs[rows] - costs[rows, current, None]
        with np.errstate(over="ignore"):
            slopes = np.divide(rise, run, out=np.full(rise.shape, np.inf), where=run > 0)
        slopes[rise <= 0] = -np.inf
        arm, slope = slopes.argmax(axis=1), slopes.max(axis=1)
        # Rounding must not put a row's later step before an earlier one.
        on, steepest = slope > -np.inf, np.minimum(steepest, slope)
        steps.append((rows[on], current[on], arm[on], steepest[on]))
        rows, current, steepest = rows[on], arm[on], steepest[on]
    row, previous, arm, ratio = map(np.concatenate, zip(*steps, strict=True))
    return row, previous, arm, ratio
