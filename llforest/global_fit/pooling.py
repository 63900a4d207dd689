"""The part of a global fit that gives each level of a factor its own, partially pooled, value."""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Mask
from llforest.engine.queries import Points
from llforest.engine.sample import Sample
from llforest.engine.sampling import some_rows
from llforest.engine.terms import DUMMY, Terms
from llforest.global_fit.task import Task
from llforest.inference.random_effects import RandomEffects, pooled_columns, total_at
from llforest.tuning.screening import lasso_rows

# A pooled factor's level enters products only if it has this share of the rows.
_LEAST_SHARE = 1 / 20
_ROUNDS = 2


def _is_pooled(terms: Terms, base: Sample) -> Mask:
    return np.asarray((terms.kind == DUMMY) & np.isin(terms.column, pooled_columns(base)))


def without_rare_levels(terms: Terms, base: Sample) -> Terms:
    """Leave to the pool the levels that have few rows, unless no other term would remain."""
    is_rare = _is_pooled(terms, base) & (terms.offset < _LEAST_SHARE)
    return terms.take(np.arange(len(is_rare))[:1] if is_rare.all() else ~is_rare)


def net_of_levels(task: Task, pool: RandomEffects, base: Sample, terms: Terms, seed: int) -> Task:
    """Return the task without the levels' effects, which would be noise in a search for terms.

    They are fitted beside a ridge on the terms, so that they take nothing that those explain.
    """
    values = terms.take(~_is_pooled(terms, base)).evaluate(base.x)
    values = np.column_stack([np.ones(len(values)), values, task.adjusters])
    used, blocks = np.flatnonzero(task.weight), task.multipliers @ pool.whitening
    rows = used[some_rows(len(used), lasso_rows(values.shape[1] * blocks.shape[1]), seed)]
    root = np.sqrt(task.weight[rows] / task.weight[rows].mean())
    design = (values[rows, :, None] * (blocks[rows] * root[:, None])[:, None]).reshape(
        len(rows), -1
    )
    ridge = np.repeat(np.arange(values.shape[1]) > 0, blocks.shape[1]) * design.shape[1]
    inverse = np.linalg.inv(design.T @ design + np.diag(ridge))

    def linear_fit(target: Floats) -> Floats:
        slopes = (inverse @ (root * target[rows] @ design)).reshape(values.shape[1], -1)
        return np.asarray((values @ slopes * blocks).sum(axis=1))

    net = task.target
    for _ in range(_ROUNDS):
        if not (effects := pool.fit(task.target - linear_fit(net))):
            break
        net = task.target - (total_at(effects, Points(base.x)) * task.multipliers).sum(axis=1)
    return replace(task, target=net)
