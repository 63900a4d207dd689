"""Conditional quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.core.grow.interval_labels import IntervalRelabeller
from llforest.core.grow.relabel import Relabeller
from llforest.core.predict.local_quantiles import quantile_path
from llforest.design.training import TrainingData
from llforest.engine.sample import Sample
from llforest.families.parts.equation import Equation, Nuisances
from llforest.families.parts.family import Family
from llforest.families.parts.outputs import Outputs
from llforest.families.parts.problem import Fit, Problem
from llforest.families.parts.statements import Statement, listed
from llforest.families.parts.wording import Section, Wording
from llforest.options import Options, quantile_levels
from llforest.tuning.lasso import ScreeningLasso
from llforest.tuning.loss import COARSE_LAMBDAS, Objective


def quantile_kernel(levels: Floats) -> Callable[..., Floats]:
    """Return the kernel for quantiles at some ascending levels."""
    return partial(quantile_path, levels=levels)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileSample(Sample):
    """A sample whose outputs are one outcome's quantiles at ascending `levels`."""

    levels: Floats

    is_linear = False

    @property
    def n_outputs(self) -> int:
        """The number of levels."""
        return len(self.levels)

    @property
    def relabeller(self) -> Callable[..., Relabeller]:
        """Makes the kernel that labels rows by where they fall among the node's quantiles."""
        return partial(IntervalRelabeller, levels=self.levels)

    @property
    def label_variance(self) -> float:
        """That of an even indicator."""
        return 0.25

    @property
    def leaf_order(self) -> Floats:
        """The outcome: evenly spaced rows of a leaf in this order are its quantiles."""
        return self.outcomes[:, 0]

    @property
    def path_kernel(self) -> Callable[..., Floats]:
        """The kernel for these levels."""
        return quantile_kernel(self.levels)

    @cached_property
    def _is_two_valued(self) -> bool:
        return bool(np.isin(self.outcomes, self.bounds).all())

    def confine(self, estimates: Floats) -> Floats:
        """Move estimates into the range. A two-valued outcome's quantiles are its own values."""
        if not self._is_two_valued:
            return super().confine(estimates)
        low, high = self.bounds
        nearest = np.where(estimates > (low + high) / 2, high, low)
        return np.where(np.isnan(estimates), np.nan, nearest)


class Pinball(Objective):
    """The pinball loss, averaged over the levels."""

    sample: QuantileSample

    # Each candidate costs a pass over the neighbours, so there are fewer of both.
    lambdas = COARSE_LAMBDAS
    max_tuning_rows = 6000

    def losses(self, estimates: Floats, rows: Ints) -> Floats:
        """Return rows x candidates."""
        error, levels = self.targets[rows, None] - estimates, self.sample.levels
        return np.asarray(np.maximum(levels * error, (levels - 1) * error).mean(axis=2))

    def lassos(self, terms: Floats, rows: Ints) -> list[ScreeningLasso]:
        """Screen for the spread as well as the location, and ignore wild outcomes."""
        target = self.targets[rows, 0]
        location = self.lasso(terms, np.clip(target, *np.quantile(target, [0.02, 0.98])), rows)
        chosen = np.flatnonzero(location.strengths(np.arange(terms.shape[1])))
        residual = location.residual(chosen) / np.sqrt(self.weight[rows])
        return [location, self.lasso(terms, np.abs(residual), rows)]


def quantile(quantiles: Any) -> Family:
    """Compose the family for the levels that splits and tuning aim at."""
    own = quantile_levels(quantiles)
    return Family(
        "quantile", QuantileEquation(own), QuantileWording(), arguments={"quantiles": own}
    )


@dataclass(frozen=True)
class QuantileEquation(Equation):
    """The `quantiles` are in the user's order."""

    quantiles: tuple[float, ...]

    def outputs(self, data: TrainingData) -> Outputs:
        """Name the levels, which the model holds in ascending order."""
        return Outputs(sorted(self.quantiles), "quantile")

    def objective(
        self, data: TrainingData, rows: Any, base: Sample, nuisances: Nuisances, options: Options
    ) -> Objective:
        """Return the pinball loss."""
        own = np.sort(self.quantiles)
        sample = QuantileSample(
            base.x, base.outcomes, base.clusters, base.weight, base.factors, levels=own
        )
        return Pinball.of(sample, options)


class QuantileWording(Wording):
    """The summary shows calibration."""

    title = "Quantile"
    loss_name = short_loss_name = "pinball loss"

    def estimand(self, problem: Problem) -> list[Statement]:
        """List the levels."""
        levels = listed([f"{level:g}" for level in problem.outputs.labels])
        return [
            Statement(
                f"We estimate the {levels} quantiles of {problem.outcome_name} given covariates"
            )
        ]

    def section(self, fit: Fit) -> Section:
        """Tabulate how many outcomes fall below each quantile."""
        rows, problem = fit.usable, fit.problem
        units, fitted = problem.units.take(rows), fit.out_of_bag[rows]
        outcome = problem.base.outcomes[rows]
        frame = pd.DataFrame(
            {
                "mean prediction": units.mean(fitted),
                "share below": units.mean((outcome < fitted).astype(float)),
                "share at or below": units.mean((outcome <= fitted).astype(float)),
            },
            index=problem.outputs.index,
        )
        return Section({"Out-of-bag calibration": frame})
