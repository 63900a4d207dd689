"""Policy rules: trees whose leaves assign arms."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Cut:
    """Values up to the `threshold` go left. An infinite one sets only the missing values apart.

    In a factor's column, it is the codes in `levels` that go left.
    """

    column: int
    threshold: float
    missing_left: bool
    levels: tuple[int, ...] | None = None

    def goes_left(self, x: Floats) -> Mask:
        """Return each row's side."""
        values = x[:, self.column]
        is_left = values <= self.threshold if self.levels is None else np.isin(values, self.levels)
        return np.where(np.isnan(values), self.missing_left, is_left)


@dataclass(frozen=True)
class Split:
    """A rule is a split, or else the position of the arm that it assigns."""

    cut: Cut
    left: "Rule"
    right: "Rule"


Rule = Split | int


def assigned(rule: Rule, x: Floats) -> Ints:
    """Return each row's arm."""
    if not isinstance(rule, Split):
        return np.full(len(x), rule)
    return np.where(rule.cut.goes_left(x), assigned(rule.left, x), assigned(rule.right, x))
