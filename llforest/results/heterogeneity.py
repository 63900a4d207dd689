"""Effects by group, and by rank."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.groups import group_rows
from llforest.design.text import numbers_in
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError, NoEstimateWarning, OptionError, some_of, warn
from llforest.inference.averages import Estimate, group_means
from llforest.inference.rate import SHARES, rank_average
from llforest.results.scores import Scores
from llforest.tuning.residualise import is_binary

_MAX_GROUPS = 2000
_OWN_RULE = "cross-fitted predicted effect"


def _several(value: Any, n_rows: int) -> list[Any]:
    """Read one column or vector, or several, as a list of them."""
    if isinstance(value, pd.DataFrame):
        return [value[name] for name in value]
    is_list = isinstance(value, list | tuple) and len(value) < n_rows
    return list(value) if is_list else [value]


def group_effects(
    scores: Scores, rows: Ints, by: Any, n_bins: int
) -> tuple[Estimate, pd.DataFrame]:
    """Return each group's effect, and a frame of its size and treated share."""
    problem = scores.state.problem
    groups: Ints
    if by is None:
        bins = np.minimum(n_bins - 1, (scores.ranks[rows] * n_bins).astype(int))
        present, groups = np.unique(bins, return_inverse=True)
        labels = pd.Index(present + 1, name="predicted effect")
    else:
        columns = [problem.data.column(each, "by").take(rows) for each in _several(by, len(rows))]
        if not columns:
            raise OptionError("by must name at least one column.")
        groups, labels = group_rows(columns, n_bins)
    if len(labels) > _MAX_GROUPS:
        raise DataError(f"by gives {len(labels)} groups, too many for a table. Use fewer columns.")
    scores.check_overlap(rows)
    units, sizes = problem.units.take(rows), np.bincount(groups)
    estimate = group_means(scores.values[rows], groups, len(labels), units)
    obstacles: dict[str, list[Any]] = {}
    members = np.split(rows[np.argsort(groups, kind="stable")], np.cumsum(sizes)[:-1])
    for group, label in enumerate(labels):
        if reason := scores.obstacle(members[group]):
            obstacles.setdefault(reason, []).append(label)
            estimate.params[group] = estimate.cov[group] = estimate.cov[:, group] = np.nan
    for reason, affected in obstacles.items():
        warn(
            f"These groups get NaN because they have {reason}: {some_of(affected)}. Merge them "
            "with others, or use fewer groups.",
            NoEstimateWarning,
        )
    treatment = scores.treatment.values
    share = np.bincount(groups, units.weight * treatment[rows]) / np.bincount(groups, units.weight)
    name = "treated_share" if is_binary(treatment) else "mean_treatment"
    return estimate, pd.DataFrame({"n": sizes, name: share}, index=labels)


def rate(
    scores: Scores, rows: Ints, priorities: Any, target: str
) -> tuple[Estimate, list[str], pd.DataFrame, list[str]]:
    """Return the RATE of one or two rules, the estimates' names, the curves, and the rules'."""
    problem = scores.state.problem
    rules = [_priority(scores, rows, each) for each in _several(priorities, len(rows))]
    if len(rules) not in (1, 2):
        raise OptionError("priorities must be one rule, or a list of two to compare.")
    names = [name for name, _ in rules]
    if len(set(names)) < len(names):
        names = [f"{name} {k + 1}" for k, name in enumerate(names)]
    scores.require_contrast(rows, "The selected rows")
    scores.check_overlap(rows)
    rng = np.random.default_rng(derive_seed(problem.request.seed, "half-samples"))
    result = rank_average(
        scores.values[rows], [rule for _, rule in rules], target, problem.units.take(rows), rng
    )
    curves = [
        pd.DataFrame({"estimate": toc, "std_err": se}, pd.Index(SHARES, name="q"))
        for toc, se in zip(result.toc, result.toc_se, strict=True)
    ]
    if len(rules) == 1:
        return result.estimate, [target], curves[0], names
    contrasts = np.array([[1, 0], [0, 1], [1, -1]])
    estimate = replace(
        result.estimate,
        params=contrasts @ result.estimate.params,
        cov=contrasts @ result.estimate.cov @ contrasts.T,
    )
    labels = [f"{target}[{name}]" for name in (*names, "difference")]
    return estimate, labels, pd.concat(curves, keys=names, names=["priority"]), names


def _priority(scores: Scores, rows: Ints, value: Any) -> tuple[str, Floats]:
    if value is None:
        return _OWN_RULE, scores.ranks[rows]
    column = scores.state.problem.data.column(value, "priorities").take(rows)
    values = column.values if column.kind == "date" else numbers_in(column, "priorities")
    if np.isnan(values).any():
        raise DataError("priorities has missing values. Fill them in, or leave them out by subset.")
    # Out-of-bag predictions share other rows' noise with the scores, in any units or sign.
    own = scores.state.out_of_bag[rows]
    steps = np.diff(values[np.argsort(own, kind="stable")])
    if len(np.unique(values)) > len(values) / 2:
        if (steps >= 0).all():
            return _OWN_RULE, scores.ranks[rows]
        if (steps <= 0).all():
            return f"{_OWN_RULE}, reversed", -scores.ranks[rows]
    return column.name, values
