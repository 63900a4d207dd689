"""Panels with a known truth, for fixed effects and for staggered adoption."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

# Given a generator, and perhaps another number of units.
Design = Callable[..., pd.DataFrame]
COVARIATES = "x1 + x2 + x3 + x4"


def grid(rng: np.random.Generator, n_units: int, n_periods: int) -> pd.DataFrame:
    """Return unit-periods with skewed, discrete and uniform traits, and a unit effect."""
    units = pd.DataFrame(
        {
            "x1": rng.uniform(-1, 1, n_units),
            "x2": rng.gamma(3, 1 / 3, n_units),
            "x3": rng.integers(0, 2, n_units),
            "x4": rng.normal(size=n_units),
            "level": rng.normal(size=n_units),
        }
    )
    data = units.loc[units.index.repeat(n_periods)].reset_index(names="unit")
    return data.assign(time=np.tile(np.arange(n_periods), n_units))


def errors(rng: np.random.Generator, data: pd.DataFrame, persistence: float) -> np.ndarray:
    shocks = rng.standard_t(6, (data["unit"].nunique(), data["time"].nunique())) / 1.5**0.5
    for period in range(1, shocks.shape[1]):
        shocks[:, period] *= (1 - persistence**2) ** 0.5
        shocks[:, period] += persistence * shocks[:, period - 1]
    return shocks.ravel()


def switching(
    n_units: int,
    n_periods: int,
    moving: float = 1.0,
    dose: bool = False,
    varies: bool = True,
    stayers: bool = False,
    kept: float = 1.0,
) -> Design:
    """Return a treatment that comes and goes. `moving` is the share of x1's variance over time."""

    def draw(rng: np.random.Generator, n_units: int = n_units) -> pd.DataFrame:
        data = grid(rng, n_units, n_periods)
        n_rows, season = len(data), rng.normal(size=(2, n_periods))[:, data["time"]]
        data["x1"] = (1 - moving) ** 0.5 * data.x1 + moving**0.5 * rng.uniform(-1, 1, n_rows)
        data["x2"] = data.x2 * rng.lognormal(0, 0.3, n_rows)
        push = data.level + 0.7 * season[0] + 0.6 * data.x1 + 0.5 * np.sqrt(data.x2) - 0.5
        if dose:
            data["w"] = 3 + push + (0.6 + 0.4 * data.x3) * rng.normal(size=n_rows)
        else:
            data["w"] = rng.binomial(1, expit(push))
        if stayers:
            stays = (rng.random(n_units)[data.unit] < 0.35 + 0.4 * data.x3).to_numpy()
            data["w"] = np.where(stays, data.level > 0, data.w)
        data["tau"] = 1 + varies * (data.x1 + (data.x1 > 0.3) + 0.5 * data.x3)
        mean = 2 * data.level + season[1] + np.sin(2 * data.x1) + np.log(data.x2) + data.x4
        data["y"] = mean + data.tau * data.w + errors(rng, data, 0.4)
        return data[rng.random(n_rows) < kept]

    return draw


def staggered(
    n_units: int = 1000,
    n_periods: int = 7,
    never: bool = True,
    curved: bool = False,
    shocks: bool = False,
    varies: bool = True,
    kept: float = 1.0,
    drifting: bool = False,
) -> Design:
    """Return effects that vary and grow, trends that depend on traits, and selection on both.

    `tau` is a row's effect at its own exposure, and `size` times `growth(exposure)` at any.
    """

    def draw(rng: np.random.Generator, n_units: int = n_units) -> pd.DataFrame:
        data = grid(rng, n_units, n_periods)
        units = data[data.time == 0]
        trend = 0.3 * units.x1 + 0.2 * units.x2
        if curved:
            trend = 0.4 * units.x1**2 + 0.3 * (units.x2 > 1) + 0.15 * units.x3 * units.x4
        eager = 0.7 * units.level + 2.5 * (trend - trend.mean()) + rng.logistic(size=n_units)
        dates = [*[np.inf] * never, *range(n_periods - 2, 2, -1)]
        shares = np.cumsum([0.4] * never + [(1 - 0.4 * never) / (len(dates) - never)] * len(dates))
        edges = np.quantile(eager, shares[: len(dates) - 1])
        data["adoption"] = np.array(dates)[np.searchsorted(edges, eager)][data.unit]
        path = 2 * rng.normal(size=n_periods).cumsum() if shocks else np.arange(n_periods)
        exposure = (data.time - data.adoption).clip(lower=-1)
        data["w"] = 1 * (exposure >= 0)
        data["size"] = 1 + varies * (0.8 * data.x1 + 0.6 * data.x3 - 0.5 * (data.x2 > 1.2))
        data["tau"] = data["size"] * growth(exposure) * data.w
        common = rng.normal(size=n_periods)[data.time]
        untreated = 2 * data.level + common + trend.to_numpy()[data.unit] * path[data.time]
        data["y"] = untreated + data.tau + errors(rng, data, 0.5)
        if drifting:
            # The treatment moves this covariate, so only its earlier values may be used.
            data["x4"] += 0.3 * rng.normal(size=len(data)) + data.tau
        return data[rng.random(len(data)) < kept]

    return draw


@cache
def population(name: str) -> pd.DataFrame:
    """Return so large a draw that its averages are the truth."""
    return (FIXED_EFFECTS | ADOPTION)[name](np.random.default_rng(0), 200_000)


def growth(exposure: float | pd.Series) -> float | pd.Series:
    return 1 + 0.4 * exposure


FIXED_EFFECTS: dict[str, Design] = {
    "two periods": switching(1500, 2),
    "five periods": switching(600, 5),
    "fixed traits": switching(600, 5, moving=0),
    "dose, slow traits": switching(500, 4, moving=0.2, dose=True),
    "stayers, gaps": switching(800, 6, moving=0.5, stayers=True, kept=0.7),
    "constant effect": switching(800, 3, varies=False),
}
ADOPTION: dict[str, Design] = {
    "linear trends": staggered(),
    "curved trends": staggered(curved=True),
    "shocks by trait": staggered(shocks=True),
    "all adopt": staggered(n_periods=8, never=False),
    "gaps, drift": staggered(kept=0.85, drifting=True),
    "200 units": staggered(200),
    "same for all": staggered(varies=False),
}
