"""Given grf's leaves, the kernels give grf's numbers."""

import numpy as np
import pytest
from equations import sample_of

from llforest.core.routing import NODE
from llforest.engine.equation import Penalties
from llforest.engine.forest import Forest
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.smoother import build_smoother
from llforest.engine.terms import Terms


def stumps(leaves, n_rows):
    nodes = np.array([(0.0, ~len(leaf), 0) for leaf in leaves], NODE)
    rows = np.array([row for leaf in leaves for row in leaf], np.int32)
    starts = np.cumsum([0, *map(len, leaves)], dtype=np.int64)
    drawn = np.zeros((len(leaves), n_rows // 8 + 1), np.uint8)
    each = np.arange(len(leaves) + 1, dtype=np.int64)
    return Forest(nodes, each, rows, starts, rows[:0], 0 * each, drawn, n_rows, 2)


def raw_terms(columns):
    zeros, ones = np.zeros(len(columns)), np.ones(len(columns))
    far = np.inf * ones
    return Terms(np.array(columns, int), zeros.astype(int), -far, far, zeros, ones, zeros, ones)


@pytest.mark.parametrize("kind", ["regression", "causal"])
def test_estimates_and_variances_match_grf(grf, kind, instruction_set):
    data, recorded = {k: np.array(v, float) for k, v in grf["data"].items()}, grf[kind]
    x = np.column_stack([data["x1"], data["x2"], data["x3"]])
    sample = sample_of(x, data["y"])
    if kind == "causal":
        y, w = data["y"] - recorded["y_hat"], data["w"] - recorded["w_hat"]
        sample = sample_of(x, y, "effect", w)
    plain = {"columns": [], "ll_lambda": 0, "ll_weight_penalty": False, **recorded["plain"]}
    for case in [plain, *recorded["local_linear"]]:
        lambdas = np.full((1, sample.n_blocks, len(case["columns"])), float(case["ll_lambda"]))
        penalties = Penalties(lambdas, case["ll_weight_penalty"])
        for k, query in enumerate(grf["queries"]):
            forest = stumps(recorded["leaves"][k], len(x))
            smoother = build_smoother(forest, sample, raw_terms(case["columns"]), Runner())
            points = Points(np.array([query], float))
            estimate, parts = smoother.variances(points, penalties, Runner())
            found = [estimate.item(), parts.delta.item()]
            np.testing.assert_allclose(found, [case["estimate"][k], case["variance"][k]], 1e-7)
