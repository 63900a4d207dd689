"""Fitted regression forests."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from llforest._typing import Floats
from llforest.engine.model import Model
from llforest.engine.queries import Points
from llforest.results.pointwise import PointwiseForest
from llforest.tuning.noise import NoiseModel, fit_noise


class RegressionForest(PointwiseForest):
    """A fitted forest for the conditional mean."""

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance explained out of bag; NaN if it has none."""
        rows = self._state.usable
        outcome = self._model.sample.outcome[rows]
        if not rows.any() or np.ptp(outcome) == 0:
            return float("nan")
        units = self._problem.units.take(rows)
        return float(1 - self._state.error / units.mean((outcome - units.mean(outcome)) ** 2))

    def _fit_noise(self, model: Model) -> NoiseModel:
        request = self._problem.request
        return fit_noise(
            model, request.settings.equalize_cluster_weights, request.seed, self._runner
        )

    @cached_property
    def _noise(self) -> NoiseModel:
        return self._fit_noise(self._model)

    def _noise_offsets(self, model: Model, points: Points | None) -> Callable[[float], Floats]:
        return partial(self._offsets, None if model is self._model else model, points)

    def _offsets(self, other: Model | None, points: Points | None, alpha: float) -> Floats:
        self._usable_rows()
        noise = self._noise if other is None else self._fit_noise(other)
        return noise.offsets(points, alpha, self._runner)
