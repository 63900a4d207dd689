"""Fitted forests for the effect of one treatment."""

from collections.abc import Callable
from typing import cast

import pandas as pd

from llforest.analysis.findings import Findings, findings
from llforest.design.coding import is_binary
from llforest.engine.bounds import UNBOUNDED
from llforest.families.causal import Causal
from llforest.families.instrumental import Instrumental
from llforest.results.effects import EffectForest
from llforest.results.estimates import Estimates


class CausalForest(EffectForest[pd.Series], family=Causal):
    """A fitted forest for conditional average treatment effects."""


class InstrumentalForest(CausalForest, family=Instrumental):
    """A fitted forest for conditional local average treatment effects."""

    @property
    def z_hat(self) -> pd.Series:
        """The out-of-bag, or supplied, estimates of E[Z | X]."""
        return self._nuisance("z_hat")

    @property
    def first_stage(self) -> Estimates:
        """The slope of the treatment's residual on the instrument's; its squared t is F."""
        return Estimates(self._first_stage())

    def _first_stage(self) -> Findings:
        scores = cast(Instrumental, self._family).instrument_scores(self._state)
        is_risk = scores.has_arms and is_binary(scores.treatment.values)
        return findings(
            self._problem,
            scores.first_stage(),
            pd.Index([scores.assignment.name]),
            f"First stage: effect on {scores.treatment.name}",
            bounds=(-1.0, 1.0) if is_risk else UNBOUNDED,
        )

    def _diagnostics(self) -> list[Callable[[], Findings]]:
        return [self._first_stage, *super()._diagnostics()]
