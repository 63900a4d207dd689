"""Intervals for outcomes: a forest for the size of the noise, calibrated out of bag."""

from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats
from llforest.engine.blend import Blend
from llforest.engine.columns import sort_columns
from llforest.engine.model import Model
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sampling import derive_seed
from llforest.options import NO_CORRECTION, Options, default_mtry
from llforest.tuning.fitting import fit_model
from llforest.tuning.loss import Objective

_TREES = 300
_LEAF_SIZE = 20
# The scale is never taken to be below this share of its average.
_MIN_SCALE = 0.02


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The local scale of the residuals, and the distribution of residual over scale."""

    scale: Model
    floor: float
    scores: Floats
    cumulative_weight: Floats

    def offsets(self, points: Points | None, alpha: float, runner: Runner) -> Floats:
        """Return the interval's two ends, relative to the prediction. None means out of bag."""
        scale = self.scale.out_of_bag if points is None else self.scale.estimate(points, runner)
        # As in conformal prediction, the new row counts as one more that could be in a tail.
        tail = max(0.0, alpha / 2 - (1 - alpha / 2) / len(self.scores))
        ends = np.searchsorted(self.cumulative_weight, [tail, 1 - tail])
        return np.outer(np.maximum(scale, self.floor), self.scores.take(ends, mode="clip"))


def fit_noise(blend: Blend, options: Options, runner: Runner) -> NoiseModel:
    """Fit the scale of the out-of-bag residuals of a regression with one outcome."""
    residual, model = blend.residuals(), blend.forest
    sample = replace(model.sample, outcomes=np.abs(residual))
    options = Options(
        mtry=default_mtry(sample.x.shape[1]),
        num_trees=_TREES,
        min_node_size=_LEAF_SIZE,
        ci_group_size=1,
        equalize_cluster_weights=options.equalize_cluster_weights,
        seed=derive_seed(options.seed, "noise"),
        **NO_CORRECTION,
    )
    objective = Objective.of(sample, options)
    if np.isnan(blend.out_of_bag).any():
        known = np.isfinite(blend.out_of_bag[:, 0])
        sample = replace(sample, weight=known * (1.0 if sample.weight is None else sample.weight))
        objective = replace(objective, sample=sample, weight=known * objective.weight)
    columns = sort_columns(sample.x, sample.factors)
    scale = fit_model(objective, columns, model.terms.none(), options, runner).model
    floor = max(_MIN_SCALE * float(sample.outcomes.mean()), float(np.finfo(float).tiny))
    used = objective.weight > 0
    scores = (residual / np.fmax(scale.out_of_bag, floor))[used, 0]
    order = np.argsort(scores)
    cumulative = np.cumsum(objective.weight[used][order])
    return NoiseModel(scale, floor, scores[order], cumulative / cumulative[-1])
