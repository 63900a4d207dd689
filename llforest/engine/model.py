"""A grown forest with its chosen correction."""

from dataclasses import dataclass, field

import numpy as np

from llforest._typing import Floats
from llforest.engine.equation import Penalties
from llforest.engine.forest import Forest
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.smoother import Smoother, build_smoother
from llforest.engine.terms import Terms


@dataclass(frozen=True, eq=False)
class Model:
    """`penalty` is blocks x terms. `out_of_bag` has a column per level for quantiles.

    `carried` holds the residuals from which bias is estimated. `spread` holds each training
    row's delta-method variance and bias, if they came with the out-of-bag estimates.
    """

    forest: Forest
    sample: Sample
    terms: Terms
    penalty: Floats
    by_term: bool
    out_of_bag: Floats
    carried: Floats | None = None
    spread: Floats | None = None
    _smoothers: list[Smoother] = field(default_factory=list, init=False, repr=False)

    @property
    def penalties(self) -> Penalties:
        """The chosen penalty, as the only candidate."""
        return Penalties(np.ascontiguousarray(self.penalty[None]), self.by_term)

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
            built = build_smoother(self.forest, self.sample, self.terms, runner, self.carried)
            self._smoothers.append(built)
        return self._smoothers[0]

    def estimate(self, points: Points, runner: Runner, levels: Floats | None = None) -> Floats:
        """Return the estimate at each point; for quantiles, one column per ascending level."""
        return self.smoother(runner).estimates(points, self.penalties, runner, levels)[:, 0]
