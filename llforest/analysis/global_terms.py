"""What a global fit has learnt, in the user's names."""

from collections import defaultdict

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.core.search import factors
from llforest.engine.ensemble import N_FOLDS, Ensemble
from llforest.engine.sampling import derive_seed, some_rows
from llforest.engine.terms import MISSING
from llforest.families.problem import State

_ROWS = 500
INDICES = "(indices)"
_SHAPES = {
    factors.LINEAR: "line",
    **dict.fromkeys((factors.HINGE_UP, factors.HINGE_DOWN), "bend"),
    **dict.fromkeys((factors.STEP_UP, factors.STEP_DOWN), "step"),
}


def _some_x(state: State) -> Floats:
    used = np.flatnonzero(state.problem.objective.weight)
    return state.problem.x[used[some_rows(len(used), _ROWS, state.problem.options.seed)]]


def _names(state: State, ensemble: Ensemble) -> list[str]:
    terms, names = ensemble.terms, state.problem.data.design.names
    return [
        f"{names[column]} is missing" if kind == MISSING else names[column]
        for column, kind in zip(terms.column, terms.kind, strict=True)
    ]


def importance(state: State, ensemble: Ensemble) -> Floats:
    """Return each of the formula's terms' share of what shuffling does to the ensemble's values."""
    if "global_importance" not in state.cache:
        design, members = state.problem.data.design, ensemble.members[: 2 * N_FOLDS]
        columns = ensemble.columns(_some_x(state))
        rng = np.random.default_rng(derive_seed(state.problem.options.seed, "importance"))
        order, changes = rng.permutation(columns.shape[1]), np.zeros(len(design.labels))
        before = sum(member.evaluate(columns) for member in members)
        for term in range(len(changes)):
            is_own = design.term_of[ensemble.terms.column] == term
            shuffled = np.ascontiguousarray(np.where(is_own[:, None], columns[:, order], columns))
            changes[term] = np.sum((sum(each.evaluate(shuffled) for each in members) - before) ** 2)
        state.cache["global_importance"] = changes / (changes.sum() or 1)
    found: Floats = state.cache["global_importance"]
    return found


def terms_table(state: State, ensemble: Ensemble) -> pd.DataFrame:
    """List the terms by the columns that they use, the largest first.

    A size is the standard deviation of a term's part in the ensemble's outputs.
    """
    names = _names(state, ensemble)
    columns, members = ensemble.columns(_some_x(state)), ensemble.members
    parts: dict[str, list[Floats]] = defaultdict(list)
    shapes: dict[str, set[str]] = defaultdict(set)
    for member in members:
        products = member.products
        own: dict[str, Floats | float] = defaultdict(float)
        for k, values in enumerate(products.values(columns)):
            is_used = products.shape[k] != factors.ABSENT
            if label := " * ".join(dict.fromkeys(names[j] for j in products.column[k, is_used])):
                own[label] += np.outer(values, products.coefficients[k])
                shapes[label] |= {_SHAPES[shape] for shape in products.shape[k, is_used]}
        for label, values in own.items():
            parts[label].append(np.asarray(values))
    if curves := [m.indices.evaluate(columns) for m in members if len(m.indices.weights)]:
        parts[INDICES], shapes[INDICES] = curves, {"curve"}
    rows = {
        label: (
            ", ".join(sorted(shapes[label])),
            len(own) / len(members),
            np.sqrt(np.var(np.sum(own, axis=0) / state.problem.unit, axis=0).mean()) / len(members),
        )
        for label, own in parts.items()
    }
    frame = pd.DataFrame(list(rows.values()), list(rows), ["shapes", "found in", "size"])
    return frame.sort_values("size", ascending=False, kind="stable")


def index_columns(state: State, ensemble: Ensemble) -> list[str]:
    """Name the columns that weigh most in the indices, each index counting by its curve's size."""
    names, columns = _names(state, ensemble), ensemble.columns(_some_x(state))
    weight = np.zeros(len(names))
    for member in ensemble.members:
        sizes = member.indices.curves(columns).std(axis=1).sum(axis=1)
        weight += sizes @ np.abs(member.indices.weights)
    return [names[j] for j in np.argsort(-weight, kind="stable") if weight[j] >= weight.max() / 10]
