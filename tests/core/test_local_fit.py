"""Grown forests against a NumPy twin of the weights, the ridge and the variance."""

from itertools import product

import numpy as np
import pytest
import twins
from equations import LINEAR_KINDS, grow, linear_terms, sample_of, smoother_summing
from scipy.integrate import quad

from llforest.core.predict.variance import positive_mean
from llforest.engine.equation import Penalties
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.smoother import build_smoother


def grown(kind, n, d, **options):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(n, d)), rng.normal(size=n)
    w = z + 0.5 * rng.normal(size=n)
    y = 5 + x[:, 0] ** 2 + w * x[:, 1] + rng.normal(size=n)
    x[rng.random(n) < 0.1, 0] = np.nan
    clusters = (np.arange(n) // 3).astype(np.int32)
    sample = sample_of(x, y, kind, w, z, rng.uniform(0.2, 2, n), clusters)
    return sample, linear_terms(x), grow(sample, 60, **options)


@pytest.mark.parametrize("kind", LINEAR_KINDS)
@pytest.mark.parametrize(
    ("n", "d", "summed", "options"),
    [
        (300, 3, 300, {"honesty_prune_leaves": False}),
        (300, 3, 4, {"honesty_prune_leaves": False}),
        (600, 33, 600, {"ci_group_size": 3, "sample_fraction": 0.3}),
        (6000, 2, 150, {"min_node_size": 110}),
        (9000, 2, 64, {"min_node_size": 1500, "stabilize_splits": False}),
    ],
)
def test_out_of_bag_fits_match_the_twin(kind, n, d, summed, options, instruction_set):
    sample, terms, forest = grown(kind, n, d, **options)
    regressors, n_outcomes = sample.regressors, sample.outcomes.shape[1]
    carried = np.cos(np.arange(n * n_outcomes)).reshape(n, -1)
    smoother = smoother_summing(summed, forest, sample, terms, carried)
    lam = (0.05, 0.7)
    by_block = np.array([lam[1], *[lam[0]] * (sample.n_blocks - 1)])
    penalties = Penalties(np.tile(by_block[:, None], (1, 1, d)))
    points, values = Points(sample.x[:4], sample.clusters[:4]), terms.evaluate(sample.x)
    estimates, parts = smoother.variances(points, penalties, Runner())
    slopes = smoother.slopes(points, penalties, Runner())
    outputs = list(product(enumerate(regressors.readout), range(n_outcomes)))
    by_row = [twins.leaves_of(forest, sample.x[row], sample.clusters[row]) for row in range(4)]
    for output, ((k, readout), m) in enumerate(outputs):
        linear_map = smoother.outcome_weights(points, penalties, Runner(), k)
        for row, leaves in enumerate(by_row):
            a, y = twins.leaf_weights(leaves, n) * sample.weight, sample.outcomes[:, m]
            rest = (values[row], lam, False, regressors.values, regressors.instruments, readout)
            estimate, scores, theta = twins.local_fit(values, y, a, *rest)
            variance = twins.little_bags_variance(scores * sample.weight, leaves, forest.group_size)
            bias = twins.local_fit(values, carried[:, m], a, *rest)[0]
            found = [each[row, output] for each in (estimates[:, 0], parts.delta, parts.bias)]
            np.testing.assert_allclose(found, [estimate, variance, bias], 1e-7)
            blocks = theta.reshape(sample.n_blocks, -1)[-len(readout) :, 1:]
            np.testing.assert_allclose(slopes[row, output], readout @ blocks, 1e-7, 1e-10)
            assert (linear_map[row] @ y)[0] == pytest.approx(estimate)


def test_a_path_equals_separate_fits_and_infinity_drops_a_term(instruction_set):
    sample, terms, forest = grown("mean", 300, 3)
    points, path = (
        Points(sample.x[:20]),
        np.array([[[0.1, 0.1, np.inf]], [[0, 1, 2]], [[np.inf] * 3]]),
    )
    together = build_smoother(forest, sample, terms, Runner()).estimates(
        points, Penalties(path), Runner()
    )
    for k, penalty in enumerate(path):
        kept = np.isfinite(penalty[0])
        alone = build_smoother(forest, sample, terms.take(kept), Runner()).estimates(
            points, Penalties(np.ascontiguousarray(penalty[None][:, :, kept])), Runner()
        )
        np.testing.assert_allclose(together[:, k], alone[:, 0], 1e-11)


@pytest.mark.parametrize("kind", LINEAR_KINDS)
@pytest.mark.parametrize("by_weight", [False, True])
@pytest.mark.parametrize(("n", "d"), [(300, 2), (300, 6), (40, 12)])
def test_penalties_solved_together_equal_those_solved_alone(kind, by_weight, n, d, instruction_set):
    """One term repeats another and one is constant. In the smallest sample, fits interpolate."""
    sample, _, forest = grown(kind, n, d, min_node_size=2)
    terms = linear_terms(sample.x).take(np.array([*range(d), d - 1, 0]))
    smoother = build_smoother(forest, sample, terms, Runner())
    smoother.equation.matrix[:, d + 2] = 1
    path = np.tile([0, *np.geomspace(1e-3, 30, 15)], (d + 2, sample.n_blocks, 1)).T.copy()
    path[11:, 0, :2] = np.inf
    points = Points(sample.x[:10], sample.clusters[:10])
    together = smoother.estimates(points, Penalties(path, by_weight), Runner())
    alone = [smoother.estimates(points, Penalties(one[None], by_weight), Runner()) for one in path]
    assert np.isfinite(together).mean() > 0.5
    np.testing.assert_allclose(together, np.hstack(alone), 1e-7, 1e-9)


@pytest.mark.parametrize("decimals", [0, 8])
def test_uncorrected_quantiles_are_weighted_quantiles(decimals, instruction_set):
    sample, terms, forest = grown("mean", 900, 3)
    levels, y = [0.001, 0.1, 0.5, 0.51, 0.999], np.exp(sample.outcomes[:, 0]).round(decimals)
    sample = sample_of(sample.x, y, "quantile", weight=sample.weight, levels=levels)
    found = build_smoother(forest, sample, terms.none(), Runner()).estimates(
        Points(sample.x[:15]), Penalties(np.zeros((1, 1, 0))), Runner(), sample.path_kernel
    )
    for row in range(15):
        a = twins.leaf_weights(twins.leaves_of(forest, sample.x[row]), 900) * sample.weight
        expected = [twins.weighted_quantile(y, a, level) for level in levels]
        assert list(found[row, 0]) == expected


@pytest.mark.parametrize("mean", [-300, -40, -6.01, -5.99, -1, 0, 3])
def test_the_positive_mean_is_accurate_far_into_the_tail(mean):
    top = 40 / max(1, -mean)
    mass, moment = (
        quad(lambda t, k=k: t**k * np.exp(mean * t - t * t / 2), 0, top)[0] for k in (0, 1)
    )
    assert positive_mean(mean) == pytest.approx(moment / mass, 1e-8)
