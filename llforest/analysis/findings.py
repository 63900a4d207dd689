"""Labelled estimates, with all that their table and its notes need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints, Mask
from llforest.engine.bounds import UNBOUNDED, Bounds
from llforest.families.problem import Problem
from llforest.inference.hypotheses import (
    bears_wald_test,
    pointwise_alpha,
    small_groups,
    with_borrowed_variances,
)
from llforest.inference.uncertainty import SamplingDistribution, critical_value, upper_tail


@dataclass(frozen=True, eq=False)
class Findings:
    """`unconfined` is the estimates before they are moved into `bounds`.

    A table of groups has `details` of each. `output_of` says whose effect each is, and
    `n_compared` how many outcomes it rests on. An event study is indexed by event time, and its
    changes are measured from `base_time`. It has a simultaneous band, as has what `is_curve`.
    `table_names` are the rows of a regression table that the estimates belong on, and
    `average_name` says there whom they average over.
    """

    unconfined: SamplingDistribution
    index: pd.Index
    title: str
    outcome: str
    notes: Sequence[str] = ()
    one_sided: bool = False
    details: pd.DataFrame | None = None
    output_of: Ints | None = None
    n_compared: Ints | None = None
    toc: pd.DataFrame | None = None
    base_time: int | None = None
    is_curve: bool = False
    table_names: Sequence[str] = ()
    average_name: str = ""
    bounds: Bounds = UNBOUNDED
    printed_names: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def distribution(self) -> SamplingDistribution:
        """The estimates as they are reported."""
        return replace(self.unconfined, params=np.clip(self.unconfined.params, *self.bounds))

    @property
    def names(self) -> list[str]:
        """The index as text that a hypothesis can use."""
        keys = self.index.to_frame().itertuples(index=False, name=None)
        if self.details is None:
            return [":".join(map(str, key)) for key in keys]
        return [
            ":".join(f"{name}[{value}]" for name, value in zip(self.index.names, key, strict=True))
            for key in keys
        ]

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tests look for."""
        return self.model_named(self.names)

    def model_named(self, names: Sequence[str]) -> SimpleNamespace:
        """Return such a model with other names for the estimates."""
        data = SimpleNamespace(param_names=list(names), cov_names=list(names))
        heading = f"{self.outcome} ({self.average_name})" if self.average_name else self.outcome
        return SimpleNamespace(endog_names=heading, exog_names=list(names), data=data)

    @property
    def std_err(self) -> Floats:
        """The standard errors."""
        return np.asarray(np.sqrt(np.maximum(np.diag(self.distribution.cov), 0)))

    @property
    def statistic(self) -> Floats:
        """The estimates over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.distribution.params / self.std_err

    @property
    def p_value(self) -> Floats:
        """Against zero."""
        if self.one_sided:
            return upper_tail(self.statistic, self.distribution.df)
        return 2 * upper_tail(np.abs(self.statistic), self.distribution.df)

    def confine(self, ends: Floats) -> Floats:
        """Move the ends of intervals into the bounds."""
        return np.asarray(np.clip(ends.T, *self.bounds).T)

    def interval(self, alpha: float, simultaneous: bool = False) -> Floats:
        """Return the two ends for each estimate."""
        alpha = pointwise_alpha(self.distribution.cov, alpha) if simultaneous else alpha
        half = self.std_err * critical_value(alpha, self.distribution.df)
        return self.confine(self.distribution.params[:, None] + np.outer(half, [-1, 1]))

    def frame(self, alpha: float) -> pd.DataFrame:
        """Return the details, estimates, tests and intervals."""
        lower, upper = self.interval(alpha).T
        columns = {
            "estimate": self.distribution.params,
            "std_err": self.std_err,
            "statistic": self.statistic,
            "p_value": self.p_value,
            "ci_lower": lower,
            "ci_upper": upper,
        }
        if self.base_time is not None or self.is_curve:
            columns["band_lower"], columns["band_upper"] = self.interval(alpha, True).T
        details = {} if self.details is None else self.details
        return pd.DataFrame(
            {name: np.array(details[name]) for name in details} | columns, self.index.copy()
        )

    def printed_frame(self, alpha: float) -> pd.DataFrame:
        """Return that frame with the names that are printed."""
        frame = self.frame(alpha)
        return frame.rename(index=self.printed_names) if self.printed_names else frame

    @property
    def small_groups(self) -> Mask:
        """The groups that enter the test of equal effects with a borrowed variance."""
        assert self.n_compared is not None and self.output_of is not None
        return small_groups(self.distribution, self.n_compared, self.output_of)

    def equality_test(self) -> Any:
        """Test that each output's effect is the same in all its groups, if two have estimates."""
        from llforest.inference.linear_tests import sup_t_test, wald_test

        assert self.n_compared is not None and self.output_of is not None
        distribution = with_borrowed_variances(self.distribution, self.n_compared, self.output_of)
        rows, known = np.eye(len(self.index)), np.isfinite(self.std_err)
        sets = [rows[known & (self.output_of == output)] for output in np.unique(self.output_of)]
        sets = [own for own in sets if len(own) > 1]
        if not sets:
            return None
        differences = np.vstack([own[1:] - own[:1] for own in sets])
        test = wald_test(self.model, distribution, differences, True, scalar=True)
        if test is not None:
            return test
        return sup_t_test(distribution, np.vstack([own - own.mean(axis=0) for own in sets]), True)

    @property
    def leads(self) -> Mask:
        """An event study's estimates from before any anticipation, where no effect can be."""
        return np.asarray(self.index <= self.base_time)

    @property
    def tested_leads(self) -> Mask:
        """Those that have a standard error, and so enter the test of parallel trends."""
        return np.asarray(self.leads & (self.std_err > 0))

    def pre_trend_test(self) -> Any:
        """Test that those are all zero, if there are any."""
        from llforest.inference.linear_tests import sup_t_test, wald_test

        rows, test = np.eye(len(self.index))[self.tested_leads], None
        if len(rows) and bears_wald_test(self.distribution.df[self.tested_leads]):
            test = wald_test(self.model, self.distribution, rows, False, scalar=True)
        return sup_t_test(self.distribution, rows, False) if test is None else test


def design_notes(problem: Problem) -> list[str]:
    """Say what the comparisons are, how errors are clustered, and what can mislead."""
    notes, data = problem.family.design_notes(problem), problem.data
    if names := [column.name for column in data.columns_of("clusters")]:
        is_default = names == [column.name for column in data.columns_of("fixed_effects")[:1]]
        why = ", the first fixed effect" * is_default
        notes = [*notes, f"Standard errors are clustered by {' and '.join(names)}{why}."]
    return [*notes, *problem.cautions]


def findings(
    problem: Problem,
    distribution: SamplingDistribution,
    index: pd.Index,
    title: str,
    notes: Sequence[str] = (),
    **extras: Any,
) -> Findings:
    """Label some estimates, and add the notes that go with all of a forest's."""
    notes = [*filter(None, [problem.family.outcome_note(problem.data)]), *notes]
    notes += design_notes(problem)
    unique = tuple(dict.fromkeys(notes))
    return Findings(distribution, index, title, problem.outcome_name, unique, **extras)
