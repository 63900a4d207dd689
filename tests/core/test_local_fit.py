"""Grown forests against a NumPy twin of the weights, the ridge and the variance."""

from dataclasses import replace

import numpy as np
import pytest
import twins
from llforest.engine.settings import ForestSettings
from scipy.integrate import quad

from llforest.core.predict.variance import positive_mean
from llforest.engine.columns import sort_columns
from llforest.engine.equation import Penalties
from llforest.engine.growing import Detrending, grow_forest
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.smoother import build_smoother
from llforest.engine.terms import LINEAR, candidate_terms


def grown(family, n, d, **options):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(n, d)), rng.normal(size=n)
    w = z + 0.5 * rng.normal(size=n)
    y = 5 + x[:, 0] ** 2 + w * x[:, 1] + rng.normal(size=n)
    x[rng.random(n) < 0.1, 0] = np.nan
    sample = Sample(
        x,
        y,
        (np.arange(n) // 3).astype(np.int32),
        rng.uniform(0.2, 2, n),
        treatment=w if family in ("causal", "instrumental") else None,
        instrument=z if family == "instrumental" else None,
    )
    terms = candidate_terms(x)
    settings = ForestSettings(d, 60, **options)
    forest = grow_forest(sample, sort_columns(x), settings, Detrending(terms.take([])), 1, Runner())
    return sample, terms.take(terms.kind == LINEAR), forest


@pytest.mark.parametrize("kind", ["regression", "causal", "instrumental"])
@pytest.mark.parametrize(
    ("n", "d", "options"),
    [
        (300, 3, {"honesty_prune_leaves": False}),
        (600, 33, {"ci_group_size": 3, "sample_fraction": 0.3}),
        (6000, 2, {"min_node_size": 110}),
    ],
)
def test_out_of_bag_fits_match_the_twin(kind, n, d, options, instruction_set):
    sample, terms, forest = grown(kind, n, d, **options)
    carried = np.cos(np.arange(n))
    smoother = build_smoother(forest, sample, terms, Runner(), carried)
    assert (smoother.large_leaves is not None) == (n == 6000)
    lam = 0.05 if kind == "regression" else (0.05, 0.7)
    penalties = Penalties(np.tile(np.atleast_1d(lam)[::-1, None], (1, 1, d)))
    points, values = Points(sample.x[:8], sample.clusters[:8]), terms.evaluate(sample.x)
    found = smoother.variances(points, penalties, Runner())
    slopes = smoother.slopes(points, penalties, Runner())
    linear_map = smoother.outcome_weights(points, penalties, Runner())
    for row in range(8):
        leaves = twins.leaves_of(forest, sample.x[row], sample.clusters[row])
        a = twins.leaf_weights(leaves, n) * sample.weight
        rest = (values[row], lam, False, sample.treatment, sample.instrument)
        estimate, scores, theta = twins.local_fit(values, sample.outcome, a, *rest)
        variance = twins.little_bags_variance(scores * sample.weight, leaves, forest.group_size)
        bias = twins.local_fit(values, carried, a, *rest)[0]
        np.testing.assert_allclose(found[row], [estimate, variance, bias], 1e-7)
        np.testing.assert_allclose(slopes[row], theta[-d:], 1e-7, 1e-10)
        assert (linear_map[row] @ sample.outcome)[0] == pytest.approx(estimate)


def test_a_path_equals_separate_fits_and_infinity_drops_a_term(instruction_set):
    sample, terms, forest = grown("regression", 300, 3)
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


@pytest.mark.parametrize("decimals", [0, 8])
def test_uncorrected_quantiles_are_weighted_quantiles(decimals, instruction_set):
    sample, terms, forest = grown("regression", 900, 3)
    levels = np.array([0.001, 0.1, 0.5, 0.51, 0.999])
    sample = replace(sample, outcome=np.exp(sample.outcome).round(decimals), quantiles=levels)
    found = build_smoother(forest, sample, terms.take([]), Runner()).estimates(
        Points(sample.x[:15]), Penalties(np.zeros((1, 1, 0))), Runner(), levels
    )
    for row in range(15):
        a = twins.leaf_weights(twins.leaves_of(forest, sample.x[row]), 900) * sample.weight
        expected = [twins.weighted_quantile(sample.outcome, a, level) for level in levels]
        assert list(found[row, 0]) == expected


@pytest.mark.parametrize("mean", [-300, -40, -6.01, -5.99, -1, 0, 3])
def test_the_positive_mean_is_accurate_far_into_the_tail(mean):
    top = 40 / max(1, -mean)
    mass, moment = (
        quad(lambda t, k=k: t**k * np.exp(mean * t - t * t / 2), 0, top)[0] for k in (0, 1)
    )
    assert positive_mean(mean) == pytest.approx(moment / mass, 1e-8)
