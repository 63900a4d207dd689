"""Partially pooled levels, against the formulas for a linear mixed model."""

import numpy as np
import pytest

from llforest.engine.factor_codes import FactorCodes
from llforest.engine.queries import Points
from llforest.engine.sample import Sample
from llforest.inference.random_effects import RandomEffects, total_at

TRUE = np.array([[1.0, 0.3], [0.3, 0.25]])


def draw(n, n_levels, covariance=TRUE, seed=0, cluster_size=1):
    rng = np.random.default_rng(seed)
    level = rng.integers(0, n_levels, n // cluster_size).repeat(cluster_size)
    multipliers = np.column_stack([np.ones(n), rng.integers(0, 2, n)])
    effects = rng.multivariate_normal([0, 0], covariance, n_levels)
    effects -= effects.mean(axis=0)
    clusters = np.arange(n) // cluster_size
    noise = rng.normal(size=n // cluster_size)[clusters]
    codes = FactorCodes((0,), (tuple(range(n_levels)),), (False,))
    y = (multipliers * effects[level]).sum(axis=1) + noise
    return Sample(1.0 * level[:, None], y[:, None], clusters, None, codes), multipliers, effects


def fitted(sample, multipliers):
    return RandomEffects(sample, multipliers, np.ones(len(multipliers))).fit(sample.outcomes[:, 0])


def test_the_means_solve_hendersons_equations_with_and_without_each_row():
    sample, multipliers, _ = draw(3000, 60)
    [found], y = fitted(sample, multipliers), sample.outcomes[:, 0]
    prior, own = np.linalg.inv(found.covariances[0]), np.flatnonzero(sample.x[:, 0] == 7)
    # The noise is the one number that turns the rows' information into the posterior's.
    gram = multipliers[own].T @ multipliers[own]
    noise = gram[0, 0] / (np.linalg.inv(found.covariances[8]) - prior)[0, 0]
    assert noise == pytest.approx(1, abs=0.1)

    def best(rows):
        z = multipliers[rows]
        return np.linalg.solve(z.T @ z + noise * prior, z.T @ y[rows])

    np.testing.assert_allclose(found.at(Points(sample.x[own[:1]]))[0], best(own))
    held_out = found.at(Points(sample.x[own], sample.clusters[own]))
    np.testing.assert_allclose(held_out, [best(own[own != row]) for row in own])
    assert not found.at(Points(np.array([[np.nan], [60.0]]))).any()


def test_the_covariance_is_recovered_and_the_posterior_is_calibrated():
    sample, multipliers, effects = draw(30_000, 2000)
    [found] = fitted(sample, multipliers)
    np.testing.assert_allclose(found.covariances[0], TRUE, atol=0.08)
    errors = (found.means - np.vstack([[0, 0], effects])) ** 2 / found.variances
    np.testing.assert_allclose(errors[1:].mean(axis=0), 1, atol=0.12)


@pytest.mark.parametrize("cluster_size", [1, 10])
def test_noise_is_not_taken_for_levels_even_if_it_is_clustered(cluster_size):
    sizes = []
    for seed in range(20):
        sample, multipliers, _ = draw(5000, 100, 0 * TRUE, seed, cluster_size)
        sizes.append(np.mean(np.square(total_at(fitted(sample, multipliers), Points(sample.x)))))
    # With 25 rows in each arm of a level, plain means would have a mean square of at least 0.06.
    assert np.mean(sizes) < 0.01 * 0.06 * cluster_size


def test_the_coding_of_the_multipliers_does_not_matter():
    sample, multipliers, _ = draw(2000, 40)
    recoding = np.array([[1.0, 7.0], [0.0, -7.0]])
    [one], [other] = fitted(sample, multipliers), fitted(sample, multipliers @ recoding)
    np.testing.assert_allclose(other.read_out(recoding.T).held_out, one.held_out, atol=1e-9)
