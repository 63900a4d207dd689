"""The global search's kernels, against plain NumPy."""

import numpy as np
import pytest

from llforest.core.search import factors
from llforest.core.search.curves import line_and_hinges
from llforest.core.search.stepwise import step
from llforest.global_fit.products import cut
from llforest.global_fit.selection import Selection

SHAPES = {
    factors.ABSENT: lambda x, knot: np.ones(len(x)),
    factors.LINEAR: lambda x, knot: x,
    factors.HINGE_UP: lambda x, knot: np.maximum(x - knot, 0),
    factors.HINGE_DOWN: lambda x, knot: np.maximum(knot - x, 0),
    factors.STEP_UP: lambda x, knot: 1.0 * (x > knot),
    factors.STEP_DOWN: lambda x, knot: 1.0 * (x <= knot),
}


def squares(columns, target):
    return np.sum((target - columns @ np.linalg.lstsq(columns, target, rcond=None)[0]) ** 2)


def test_products_equal_their_definition():
    rng = np.random.default_rng(0)
    columns, knot = rng.integers(-3, 4, (4, 37)) / 1, rng.integers(-2, 3, (30, 3)) / 1
    column, shape = rng.integers(0, 4, (30, 3)), rng.integers(0, 6, (30, 3))
    values, bases, base = np.empty((30, 37)), rng.integers(1, 9, (2, 37)) / 1, np.arange(30) % 2
    shape[0] = factors.ABSENT
    factors.fill_products(values, bases, base.astype(np.int64), columns, column, shape, knot)
    for found, start, *own in zip(values, bases[base], column, shape, knot, strict=True):
        each = [SHAPES[s](columns[j], k) for j, s, k in zip(*own, strict=True)]
        np.testing.assert_array_equal(found, start * np.prod(each, axis=0))


def test_hinges_equal_their_definition_and_slopes_are_their_derivatives():
    index, knots = np.linspace(-4, 4, 41), np.array([-1.0, 0.0, 2.0])
    terms, slopes = line_and_hinges(index, knots, 0.5)
    sharp = [index, np.maximum(-1 - index, 0), np.abs(index) / 2, np.maximum(index - 2, 0)]
    np.testing.assert_allclose(line_and_hinges(index, knots, 1e-12)[0], sharp, atol=1e-11)
    assert terms[2, 20] == pytest.approx(0.25)
    after, before = (line_and_hinges(index + shift, knots, 0.5)[0] for shift in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, (after - before) / 2e-5, atol=1e-8)


def test_the_best_factors_are_those_of_a_search_by_least_squares(instruction_set):
    """With few values in a column, each has its own bin and the screening is exact."""
    rng = np.random.default_rng(1)
    columns = np.array([rng.integers(0, 7, 400), rng.random(400) < 0.2, np.ones(400)]) - 0.5
    parents, residual = rng.normal(1, 1, (11, 400)), rng.normal(size=400)
    gains, shapes, knots = factors.best_factors(cut(columns, rng), parents, residual)
    kinds = [[factors.LINEAR], [factors.HINGE_UP, factors.HINGE_DOWN], [factors.STEP_UP]]

    def gain(parent, x, shape, knot):
        both = np.column_stack([parent, parent * SHAPES[shape](x, knot)])
        return squares(parent[:, None], residual) - squares(both, residual)

    for k, parent in enumerate(parents):
        for j, kind in ((0, 0), (0, 1), (0, 2), (1, 2)):
            x = columns[j]
            best = max(gain(parent, x, s, at) for s in kinds[kind] for at in np.unique(x)[:-1])
            named = gain(parent, x, shapes[k, j, kind], knots[k, j, kind])
            assert [gains[k, j, kind], named] == pytest.approx([best, best], abs=1e-3)
    assert not gains[:, 2].any() and not gains[:, 1, :2].any()


def test_steps_end_where_no_column_passes_its_threshold():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(200, 12))
    # This column is the best alone, and is idle once its two parts are in.
    x[:, 0] = x[:, 1] + x[:, 2] + 0.5 * x[:, 0]
    y = x[:, 1] + x[:, 2] + 0.3 * x[:, 3] + 0.3 * rng.normal(size=200)
    unit = np.column_stack([x, y]) / np.linalg.norm(np.column_stack([x, y]), axis=0)
    swept, chosen = unit.T @ unit, np.zeros(12, np.uint8)
    assert step(swept, chosen, np.ones(12, np.uint8), np.full(12, 12.0), 200, 99, 99) == (4, -1)
    assert np.flatnonzero(chosen).tolist() == [1, 2, 3]
    expected = np.linalg.lstsq(unit[:, 1:4], unit[:, -1], rcond=None)[0]
    np.testing.assert_allclose(swept[1:4, -1], expected)
    assert swept[-1, -1] == pytest.approx(squares(unit[:, 1:4], unit[:, -1]))


def selection_among(x, y, chosen=(0,)):
    """Regressors are named by their rows in x."""
    return Selection(list(chosen), y, lambda names, out: np.copyto(out, x[names]))


@pytest.mark.parametrize("seed", range(3))
def test_cross_products_found_on_demand_give_the_steps_of_a_whole_matrix(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(90, 300)) + 2 * rng.normal(size=(9, 300)).repeat(10, axis=0)
    y = rng.normal(size=90) * (rng.random(90) < 0.4) @ x + rng.normal(size=300)
    thresholds = np.concatenate([[0], rng.uniform(4, 9, 89)])
    selection = selection_among(x, y)
    n_added = selection.step(list(range(1, 90)), thresholds, 99, 99)
    kept = selection.chosen

    unit = np.vstack([x, y]) / np.linalg.norm(np.vstack([x, y]), axis=1, keepdims=True)
    swept, chosen, is_ready = unit @ unit.T, np.zeros(90, np.uint8), np.ones(90, np.uint8)
    step(swept, chosen, is_ready, np.where(thresholds > 0, np.inf, 0), 300, 1, 1)
    assert step(swept, chosen, is_ready, thresholds, 300, 99, 99) == (n_added, -1)
    assert kept == np.flatnonzero(chosen).tolist() and n_added > 25
    expected = np.linalg.lstsq(x[kept].T, y, rcond=None)[0]
    np.testing.assert_allclose(selection.coefficients, expected)
    np.testing.assert_allclose(selection.gram, x[kept] @ x[kept].T)
    np.testing.assert_allclose(selection.residual, y - expected @ x[kept], atol=1e-8)


def test_a_regressor_that_a_few_rows_carry_is_not_chosen():
    y = np.random.default_rng(0).normal(size=100)
    y[:3], y[3:9] = 20, -20
    selection = selection_among(np.array([np.ones(100), y == 20, y == -20]), y)
    selection.step([1, 2], np.array([0, 5.0, 5.0]), 9, 9)
    assert selection.chosen == [0, 2]


def test_a_chain_of_nearly_redundant_regressors_is_cut_before_it_is_singular():
    # Each link is 5% new, so the first one's variance inflation grows 400 times with each.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, 8)))[0].T
    x = np.vstack([basis[0], basis[:-1] + 0.05 * basis[1:]])
    y = 0.5 ** np.arange(8) @ basis
    selection = selection_among(x, y)
    for link in range(1, 8):
        selection.step([link], np.append(np.zeros(len(selection.chosen)), 1.0), 1, 9)
    kept = selection.chosen
    assert kept[:4] == [0, 1, 2, 4]
    assert np.diag(np.linalg.inv(x[kept] @ x[kept].T)).max() < 1e7
    np.testing.assert_allclose(selection.coefficients, np.linalg.lstsq(x[kept].T, y, rcond=None)[0])


@pytest.mark.parametrize("seed", range(3))
def test_candidates_offered_again_give_the_fit_of_a_fresh_start(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 300)) + 2 * rng.normal(size=(6, 300)).repeat(10, axis=0)
    y = rng.normal(size=60) * (rng.random(60) < 0.5) @ x + rng.normal(size=300)
    selection, n_dropped = selection_among(x, y), 0
    for _ in range(10):
        before = selection.chosen
        offered = [k for k in rng.permutation(60)[:35].tolist() if k not in before]
        thresholds = np.append(0, rng.uniform(2, 30, len(before) + len(offered) - 1))
        fresh = selection_among(x, y, before)
        assert selection.step(offered, thresholds, 5, 99) == fresh.step(offered, thresholds, 5, 99)
        kept = selection.chosen
        assert kept == fresh.chosen == [k for k in before + offered if k in kept]
        expected = np.linalg.lstsq(x[kept].T, y, rcond=None)[0]
        np.testing.assert_allclose(selection.gram, x[kept] @ x[kept].T)
        np.testing.assert_allclose(selection.residual, y - expected @ x[kept], atol=1e-8)
        n_dropped += len(set(before) - set(kept))
    assert n_dropped > 0
