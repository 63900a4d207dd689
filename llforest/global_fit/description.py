"""What an ensemble has learnt, judged on some rows `x`."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.core.search import factors
from llforest.design.design import Design
from llforest.engine.queries import Points
from llforest.engine.terms import MISSING
from llforest.global_fit.ensemble import N_FOLDS, Ensemble
from llforest.global_fit.models import GlobalModel

_SHAPES = {
    factors.LINEAR: "line",
    **dict.fromkeys((factors.HINGE_UP, factors.HINGE_DOWN), "bend"),
    **dict.fromkeys((factors.STEP_UP, factors.STEP_DOWN), "step"),
}
# So many of the columns that weigh most in a member's indices are described.
_INDEX_COLUMNS = 12


def importance(ensemble: Ensemble, x: Floats, group_of: Ints, seed: int) -> Floats:
    """Return each group of columns' share of what shuffling does to the ensemble's values."""
    members, columns = ensemble.members[: 2 * N_FOLDS], ensemble.columns(x)
    order, changes = np.random.default_rng(seed).permutation(len(x)), np.zeros(group_of.max() + 1)
    before = sum(member.evaluate(columns) for member in members)
    levels = {group_of[each.column]: each.at(Points(x)) for each in ensemble.pooled}
    for group in range(len(changes)):
        is_own = group_of[ensemble.terms.column] == group
        shuffled = np.ascontiguousarray(np.where(is_own[:, None], columns[:, order], columns))
        change = (sum(each.evaluate(shuffled) for each in members) - before) / len(members)
        if group in levels:
            change = change + levels[group][order] - levels[group]
        changes[group] = np.sum(change**2)
    return np.asarray(changes / (changes.sum() or 1))


def terms_table(ensemble: Ensemble, x: Floats, design: Design, unit: Floats) -> pd.DataFrame:
    """List the columns, and the products of columns, by the size of their part in the outputs.

    A size is a standard deviation, in the user's `unit`.
    """
    terms, columns, n_members = ensemble.terms, ensemble.columns(x), len(ensemble.members)
    labels = [
        f"{design.column_names[column]} is missing" if kind == MISSING else design.names[position]
        for column, position, kind in zip(
            terms.column, terms.positions(design.dummies), terms.kind, strict=True
        )
    ]
    totals: dict[str, Floats | float] = defaultdict(float)
    shapes: dict[str, set[str]] = defaultdict(set)
    found_in: dict[str, set[int]] = defaultdict(set)
    for position, member in enumerate(ensemble.members):
        for used, own_shapes, values in _parts(member, columns):
            label = " * ".join(dict.fromkeys(labels[j] for j in used))
            totals[label] += values / unit / n_members
            shapes[label] |= own_shapes
            found_in[label].add(position)
    for each in ensemble.pooled:
        label = design.column_names[each.column]
        totals[label], shapes[label] = each.at(Points(x)) / unit, {"pooled levels"}
        found_in[label] = set(range(n_members))
    rows = [
        (
            ", ".join(sorted(shapes[label])),
            len(found_in[label]) / n_members,
            np.sqrt(np.var(total, axis=0).mean()),
        )
        for label, total in totals.items()
    ]
    frame = pd.DataFrame(rows, list(totals), ["shapes", "found in", "size"])
    return frame.sort_values("size", ascending=False, kind="stable")


def _parts(member: GlobalModel, columns: Floats) -> Iterator[tuple[list[int], set[str], Floats]]:
    """Yield the columns, the shapes and the values of each part of a member.

    An index mixes many columns. Each is credited with what is lost if it is held at its mean.
    """
    products, indices = member.products, member.indices
    for k, values in enumerate(products.values(columns)):
        if (is_used := products.shape[k] != factors.ABSENT).any():
            shapes = {_SHAPES[shape] for shape in products.shape[k, is_used]}
            part = np.outer(values, products.coefficients[k])
            yield products.column[k, is_used].tolist(), shapes, part
    weight, whole = np.abs(indices.weights).sum(axis=0), indices.evaluate(columns)
    for j in np.argsort(-weight, kind="stable")[: min(_INDEX_COLUMNS, np.count_nonzero(weight))]:
        held = columns.copy()
        held[j] = held[j].mean()
        yield [j], {"curve"}, whole - indices.evaluate(held)
