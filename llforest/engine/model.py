"""A grown forest with its chosen correction."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from llforest._typing import Floats
from llforest.engine.equation import Penalties
from llforest.engine.global_part import GlobalPart
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sharded import AnyForest
from llforest.engine.shrinkage import PooledEffect, pool
from llforest.engine.smoother import Smoother, VarianceParts, build_smoother
from llforest.engine.terms import Terms


@dataclass(frozen=True, eq=False)
class Model:
    """`penalties` has the chosen one as its only candidate. `out_of_bag` is rows x outputs.

    `carried` holds the residuals from which bias is estimated. `variance_parts` are the training
    rows', if they came with the out-of-bag estimates. A model that shrinks weakly instrumented
    estimates has `local_share`: how much of its own local estimate each training row keeps.
    All of these are the forest's own, but `out_of_bag` includes any `global_part`.
    """

    forest: AnyForest
    sample: Sample
    terms: Terms
    penalties: Penalties
    out_of_bag: Floats
    carried: Floats | None = None
    variance_parts: VarianceParts | None = None
    local_share: Floats | None = None
    global_part: GlobalPart | None = None
    _smoothers: list[Smoother] = field(default_factory=list, init=False, repr=False)

    @property
    def training_points(self) -> Points:
        """The training rows, to be predicted out of bag."""
        return Points(self.sample.x, self.sample.clusters)

    def residuals(self) -> Floats:
        """Return the local equation's out-of-bag residuals, with zero where there are none."""
        return self.sample.residuals(self.out_of_bag)

    def smoother(self, runner: Runner) -> Smoother:
        """Return the smoother, which carries the residuals. It is built once."""
        if not self._smoothers:
            built = build_smoother(
                self.forest, self.sample, self.terms, runner, self.carried, self.penalties
            )
            self._smoothers.append(built)
        return self._smoothers[0]

    def reuse(self, smoother: Smoother) -> None:
        """Take a smoother that was built as this model would build it."""
        self._smoothers[:] = [smoother]

    def with_global_part(self, part: GlobalPart, out_of_bag: Floats) -> "Model":
        """Return the blended model. The forest's own fit is the same, and so is its smoother."""
        blended = replace(self, out_of_bag=out_of_bag, global_part=part)
        blended._smoothers.extend(self._smoothers)
        return blended

    @cached_property
    def pooled(self) -> PooledEffect:
        """The effect that weakly instrumented estimates are pulled towards."""
        return pool(self.sample)

    @property
    def doubt(self) -> float:
        """The standard error of whatever stands in for the share that an estimate does not keep."""
        return 0.0 if self.local_share is None else self.pooled.doubt

    def share_at(self, points: Points, runner: Runner) -> Floats:
        """Return how much of its local estimate each point keeps."""
        if self.local_share is None:
            return np.ones(len(points.x))
        squares = self.smoother(runner).squared_weights(points, self.penalties, runner)
        return self.pooled.local_share(squares)

    def finish(self, local: Floats, share: Floats, points: Points) -> Floats:
        """Turn solutions of the local equation into estimates: shrunk if need be, and in range."""
        estimates = self.sample.confine(local)
        if self.local_share is None:
            return estimates
        return self.sample.confine(self.pooled.shrink(estimates, share[:, None], points.clusters))

    def blend(self, local: Floats, points: Points, runner: Runner) -> Floats:
        """Turn the forest's finished estimates into the model's."""
        if (part := self.global_part) is None:
            return local
        return part.blend(part.components(local, points, self.sample, runner))

    def estimate(
        self, points: Points, runner: Runner, kernel: Callable[..., Floats] | None = None
    ) -> Floats:
        """Return points x outputs. A `kernel` stands in for the sample's own."""
        kernel = kernel or self.sample.path_kernel
        local = self.smoother(runner).estimates(points, self.penalties, runner, kernel)[:, 0]
        return self.blend(self.finish(local, self.share_at(points, runner), points), points, runner)

    def variances(self, points: Points, runner: Runner) -> tuple[Floats, VarianceParts]:
        """Return the forest's own estimates, and what their standard errors need."""
        local, parts = self.smoother(runner).variances(points, self.penalties, runner)
        share = self.share_at(points, runner)
        if self.local_share is not None:
            kept = share[:, None]
            parts = VarianceParts(self.pooled.widen(parts.delta, kept), kept * parts.bias)
        return self.finish(local[:, 0], share, points), parts

    def slopes(self, points: Points, runner: Runner) -> Floats:
        """Return the forest's as points x outputs x terms, per user's unit, shrunk like it."""
        slopes = self.smoother(runner).slopes(points, self.penalties, runner)
        return slopes / self.sample.unit[:, None] * self.share_at(points, runner)[:, None, None]

    def with_shrinkage(self, runner: Runner) -> "Model":
        """Return the model with its estimates shrunk where the first stage is weak."""
        points = self.training_points
        squares = self.smoother(runner).squared_weights(points, self.penalties, runner)
        share = self.pooled.local_share(squares)
        shrinking = replace(self, local_share=share)
        if not (share < 1).any():
            return shrinking
        estimates = shrinking.finish(self.out_of_bag, share, points)
        carried = self.sample.residuals(estimates)
        return replace(shrinking, out_of_bag=estimates, carried=carried, variance_parts=None)
