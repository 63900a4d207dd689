"""The global search's kernels, against plain NumPy."""

from operator import itemgetter

import numpy as np
import pytest

from llforest.core.search import factors
from llforest.core.search.curves import line_and_hinges
from llforest.core.search.index_weights import IndexWeights
from llforest.core.search.products import ProductSelection
from llforest.core.search.stepwise import Selection
from llforest.global_fit.models import KNOTS, ROUNDING
from llforest.global_fit.task import Task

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


def test_products_equal_their_definition(instruction_set):
    rng = np.random.default_rng(0)
    columns, knot = rng.integers(-3, 4, (4, 37)) / 1, rng.integers(-2, 3, (30, 3)) / 1
    column, shape = rng.integers(0, 4, (30, 3)), rng.integers(0, 6, (30, 3))
    shape[0] = factors.ABSENT
    values = factors.product_values(columns, column, shape, knot)
    for found, *own in zip(values, column, shape, knot, strict=True):
        each = [SHAPES[s](columns[j], k) for j, s, k in zip(*own, strict=True)]
        np.testing.assert_array_equal(found, np.prod(each, axis=0))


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
    offers = [factors.Bins(columns, 1.0).best_factors(parent, residual) for parent in parents]
    gains, shapes, knots = (
        np.vectorize(itemgetter(key))(offers) for key in ("gain", "shape", "knot")
    )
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


class Regressors:
    """A selection among the rows of x, each in its own slot. The first `required` always stay."""

    def __init__(self, x, y, required=(0,)):
        self.selection = Selection(y, len(x))
        for k, values in enumerate(x):
            self.selection.offer(1 + k, values.copy(), k in required)

    def step(self, thresholds, most_added=99, most_chosen=99):
        slots = {1 + k: threshold for k, threshold in thresholds.items()}
        count = self.selection.step(slots, most_added, most_chosen)
        slots, self.coefficients, self.gram, _, self.residual = self.selection.fit()
        self.chosen = (slots - 1).tolist()
        return count


def plain_steps(x, y, thresholds, chosen, most_added):
    """Drop and add one regressor at a time, with a regression for every trial."""
    chosen, n_added = set(chosen), 0

    def left(kept):
        return squares(x[sorted(kept)].T, y)

    while True:
        now = left(chosen)
        noise = now / (len(y) - len(chosen))
        shares = {
            k: (left(chosen - {k}) - now) / noise / thresholds[k] for k in chosen if thresholds[k]
        }
        if min(shares.values(), default=1) < 0.9:
            chosen.remove(min(shares, key=shares.get))
            continue
        others = thresholds.keys() - chosen
        gains = {k: (now - left(chosen | {k})) / noise - thresholds[k] for k in others}
        if max(gains.values(), default=0) <= 0 or n_added == most_added:
            return chosen, n_added
        chosen.add(max(gains, key=gains.get))
        n_added += 1


def test_steps_end_where_no_column_passes_its_threshold():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(12, 200))
    # This column is the best alone, and is idle once its two parts are in.
    x[0] = x[1] + x[2] + 0.5 * x[0]
    y = x[1] + x[2] + 0.3 * x[3] + 0.3 * rng.normal(size=200)
    found = Regressors(x, y, required=())
    assert found.step(dict.fromkeys(range(12), 12.0)) == 4 and sorted(found.chosen) == [1, 2, 3]
    assert found.residual @ found.residual == pytest.approx(squares(x[1:4].T, y))


@pytest.mark.parametrize("seed", range(2))
def test_batches_give_the_steps_of_plain_regressions(seed, instruction_set):
    """Cross products are found on demand, and kept for candidates that are offered again."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 603)) + 2 * rng.normal(size=(4, 603)).repeat(10, axis=0)
    y = rng.normal(size=40) * (rng.random(40) < 0.5) @ x + 3 * rng.normal(size=603)
    found, before, n_dropped = Regressors(x, y), {0}, 0
    for _ in range(5):
        offered = before | set(rng.permutation(40)[:24].tolist())
        thresholds = {k: rng.uniform(2, 30) * (k > 0) for k in sorted(offered)}
        n_added, kept = found.step(thresholds, 8), found.chosen
        assert (set(kept), n_added) == plain_steps(x, y, thresholds, before, 8)
        expected = np.linalg.lstsq(x[kept].T, y, rcond=None)[0]
        np.testing.assert_allclose(found.coefficients, expected)
        np.testing.assert_allclose(found.gram, x[kept] @ x[kept].T)
        np.testing.assert_allclose(found.residual, y - expected @ x[kept], atol=1e-8)
        n_dropped, before = n_dropped + len(before - set(kept)), set(kept)
    assert n_dropped > 0 and len(before) > 8


def test_a_regressor_that_a_few_rows_carry_is_not_chosen():
    y = np.random.default_rng(0).normal(size=100)
    y[:3], y[3:9] = 20, -20
    found = Regressors(np.array([np.ones(100), y == 20, y == -20]), y)
    found.step({0: 0, 1: 5.0, 2: 5.0})
    assert found.chosen == [0, 2]


def test_a_chain_of_nearly_redundant_regressors_is_cut_before_it_is_singular():
    # Each link is 5% new, so the first one's variance inflation grows 400 times with each.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, 8)))[0].T
    x = np.vstack([basis[0], basis[:-1] + 0.05 * basis[1:]])
    y = 0.5 ** np.arange(8) @ basis
    found, kept = Regressors(x, y), [0]
    for link in range(1, 8):
        found.step(dict.fromkeys(kept, 0) | {link: 1.0}, 1)
        kept = found.chosen
    assert kept[:4] == [0, 1, 2, 4]
    assert np.diag(np.linalg.inv(x[kept] @ x[kept].T)).max() < 1e7
    np.testing.assert_allclose(found.coefficients, np.linalg.lstsq(x[kept].T, y, rcond=None)[0])


def two_arms(signal, n=1003):
    rng = np.random.default_rng(3)
    x, w = rng.normal(size=(6, n)), 1.0 * rng.integers(0, 2, n)
    x -= x.mean(axis=1, keepdims=True)
    task = Task.of(signal(x, w) + 0.1 * rng.normal(size=n), rng.uniform(0.5, 2, n), w[:, None])
    return task.training_rows(np.arange(n), x)


def test_chosen_products_have_their_least_squares_fit(instruction_set):
    rows = two_arms(lambda x, w: x[0] * x[1] + w * np.maximum(x[2], 0))
    search = ProductSelection(rows, 0)
    for strictness in (1.1, 0.3):
        search.grow(strictness, 5)
        direction, *own = search.terms()
        design, (_, found, *_, residual) = (
            rows.roots[direction] * factors.product_values(rows.columns, *own),
            search.fit(),
        )
        np.testing.assert_allclose(residual, rows.target - found @ design, atol=1e-9)
        np.testing.assert_allclose(design @ residual, 0, atol=1e-6)
        assert rows.spread * residual.std() < 0.11


def test_an_index_is_found_from_a_rough_start(instruction_set):
    truth = np.array([0.8, -0.6, 0, 0, 0, 0])
    rows = two_arms(lambda x, w: np.tanh(2 * truth @ x) + w * (truth @ x) ** 2)
    search = IndexWeights(rows, rows.roots[:2], KNOTS, ROUNDING, 1, rows.columns)
    search.add(np.array([1.0, -0.3, 0.2, 0, 0, 0]))
    [weights], ([index], coefficients, residual) = search.found_weights(), search.found()
    np.testing.assert_allclose(weights / np.linalg.norm(weights), truth, atol=0.005)
    np.testing.assert_allclose(index, weights @ rows.columns, atol=1e-12)
    curves = rows.roots[:, None] * line_and_hinges(index, KNOTS, ROUNDING)[0]
    design = np.vstack([rows.roots[:2], *curves])
    np.testing.assert_allclose(residual, rows.target - coefficients @ design, atol=1e-9)
    assert index.std() == pytest.approx(1) and rows.spread * residual.std() < 0.11
