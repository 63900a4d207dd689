"""Bounds on the bias from omitted variables (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

The bias is at most ``strength * scale``. The scale is the root of the outcome's residual variance
times the Riesz representer's, and is estimated. The strength is what the user supposes.
"""

from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats, Mask
from llforest.inference.regressions import unexplained, without_gaps
from llforest.inference.uncertainty import Linearised, Units, combine, critical_value


def strength(cf_y: Floats | float, cf_d: Floats | float, rho: float) -> Floats:
    """Return the factor on the scale, given the shares of the two variances that are omitted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = abs(rho) * np.sqrt(np.divide(cf_y * cf_d, 1 - cf_d))
    return np.where(abs(rho) * cf_y == 0, 0.0, found)


def equal_shares(factor: float, rho: float) -> float:
    """Return the value of both shares at which the `strength` is some factor."""
    if factor == 0 or rho == 0:
        return float(factor > 0)
    return float(2 / (1 + np.sqrt(1 + 4 * (rho / factor) ** 2)))


@dataclass(frozen=True, eq=False)
class Variances:
    """Each row's part in the two variances.

    The outcome's is the mean of `squares`. The representer's is the mean of `numerator`, over the
    squared mean of `normaliser`.
    """

    squares: Floats
    numerator: Floats
    normaliser: Floats
    units: Units

    @property
    def of_outcome(self) -> float:
        """What the treatment and the covariates leave unexplained."""
        return float(self.units.mean(self.squares))

    @property
    def of_representer(self) -> float:
        """The mean square of the weights on the outcomes."""
        return float(self.units.mean(self.numerator) / self.units.mean(self.normaliser) ** 2)

    def scale(self, like: Linearised) -> Linearised:
        """Return the scale, with the same small-sample terms as the estimate."""
        value = np.sqrt(self.of_outcome * self.of_representer)
        squares, numerator, normaliser = (
            each / (self.units.mean(each) or 1) - 1
            for each in (self.squares, self.numerator, self.normaliser)
        )
        influence = self.units.share * value * ((squares + numerator) / 2 - normaliser)
        return replace(like, value=value, influence=influence, denominator_influence=None)


@dataclass(frozen=True, eq=False)
class BiasBound:
    """An estimate and its scale, with their covariance."""

    estimate: float
    scale: float
    cov: Floats
    df: float

    @classmethod
    def of(cls, estimate: Linearised, variances: Variances) -> "BiasBound":
        """Join the two."""
        both = combine([estimate, variances.scale(estimate)], variances.units)
        return cls(both.params[0], both.params[1], both.cov, both.df[0])

    def end(self, factor: Floats | float, side: int, alpha: float | None = None) -> Floats:
        """Return the lower (-1) or upper (1) bound; with `alpha`, its confidence limit."""
        step = side * np.asarray(factor)
        if alpha is None:
            return np.asarray(self.estimate + step * self.scale)
        finite = np.where(np.isinf(step), 0, step)
        variance = self.cov[0, 0] + 2 * finite * self.cov[0, 1] + finite**2 * self.cov[1, 1]
        margin = critical_value(alpha, self.df) * np.sqrt(np.maximum(variance, 0))
        return np.asarray(self.end(factor, side) + side * margin)

    def side_facing(self, null: float) -> int:
        """Return the side of the bound that moves towards a value."""
        return -1 if self.estimate >= null else 1

    def factor_to_reach(self, null: float, alpha: float | None = None) -> float:
        """Return the least strength at which a bound, or its confidence limit, reaches a value."""
        from scipy.optimize import brentq

        side = self.side_facing(null)

        def gap(factor: float) -> float:
            return float(side * (null - self.end(factor, side, alpha)))

        if gap(0) <= 0 or self.scale == 0:
            return 0.0 if gap(0) <= 0 else np.inf
        most = abs(self.estimate - null) / self.scale
        return most if alpha is None or gap(most) >= 0 else float(brentq(gap, 0, most))


def benchmark_shares(
    long: Variances, short: Variances, change: float, least: tuple[float, float]
) -> tuple[float, float, float]:
    """Return cf_y, cf_d and rho for covariates whose omission moved the estimate by `change`.

    The difference between two fits is noisy, and is zero where both ignore a weak covariate. So the
    shares are at `least` those that the covariates have linearly.
    """
    outcome = max(least[0] * long.of_outcome, short.of_outcome - long.of_outcome)
    representer = max(least[1] * short.of_representer, long.of_representer - short.of_representer)
    rho = change / np.sqrt(outcome * representer) if outcome * representer > 0 else np.sign(change)
    cf_y = outcome / long.of_outcome if outcome < long.of_outcome else 1.0
    return cf_y, min(1.0, representer / short.of_representer), float(np.clip(rho, -1, 1))


def linear_gains(residuals: Floats, x: Floats, is_own: Mask, units: Units) -> Floats:
    """Return what some columns of `x` add to the others in explaining each column of `residuals`.

    This is R2 / (1 - R2) for their partial R2, as in Cinelli and Hazlett (2020).
    """
    root = np.sqrt(units.share)[:, None]
    columns = root * np.column_stack([without_gaps(x), np.ones(len(x))])
    without, left = (
        (unexplained(root * residuals, own, 1e-10) ** 2).sum(axis=0)
        for own in (columns[:, np.append(~is_own, True)], columns)
    )
    # With about as many columns as rows, the gain would be mostly chance.
    is_told = (left > 0) & (len(x) > 2 * x.shape[1])
    return np.asarray(np.divide(without - left, left, out=np.zeros(len(left)), where=is_told))
