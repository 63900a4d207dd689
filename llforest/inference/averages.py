"""Weighted means with cluster-robust covariances, and the average effects built on them."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask


@dataclass(frozen=True)
class Estimate:
    """Estimates with their covariance. Tests use Student's t if `df` is given, else the normal."""

    params: Floats
    cov: Floats
    nobs: int
    df: int | None = None


@dataclass(frozen=True)
class Units:
    """Each row's positive weight, and its cluster if there are clusters."""

    weight: Floats
    clusters: Ints | None = None

    def take(self, rows: Array) -> "Units":
        """Return some of the rows."""
        return Units(self.weight[rows], None if self.clusters is None else self.clusters[rows])

    @property
    def codes(self) -> Ints:
        """The independent units, numbered from zero."""
        if self.clusters is None:
            return np.arange(len(self.weight))
        return np.unique(self.clusters, return_inverse=True)[1]

    @property
    def count(self) -> int:
        """The number of independent units."""
        return len(self.weight if self.clusters is None else np.unique(self.clusters))

    def mean(self, values: Floats) -> Floats:
        """Return the weighted mean of each column."""
        return np.asarray(np.average(values, axis=0, weights=self.weight))

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of the weighted means of centred columns."""
        weighted = influence.reshape(len(self.weight), -1) * self.weight[:, None]
        codes, count = self.codes, self.count
        sums = np.column_stack([np.bincount(codes, column) for column in weighted.T])
        return np.asarray(sums.T @ sums / self.weight.sum() ** 2 * count / max(1, count - 1))

    def estimate(self, params: Floats, cov: Floats) -> Estimate:
        """Package estimates made from these rows."""
        df = None if self.clusters is None else self.count - 1
        return Estimate(np.atleast_1d(params), np.atleast_2d(cov), len(self.weight), df)


def mean_of_scores(scores: Floats, units: Units) -> Estimate:
    """Return the mean of each column of scores."""
    mean = units.mean(scores)
    return units.estimate(mean, units.covariance(scores - mean))


def doubly_robust_scores(
    outcome: Floats, treatment: Floats, effect: Floats, debiasing: Floats
) -> Floats:
    """Return each row's score, from the residuals of its outcome and treatment."""
    return effect + debiasing * (outcome - effect * treatment)


def effect_on_arm(
    effect: Floats, residual: Floats, treated: Mask, propensity: Floats, arm: bool, units: Units
) -> Estimate:
    """Return the average effect among the treated (`arm` true) or among the controls."""
    inside, weight = treated == arm, units.weight
    chance = propensity if arm else 1 - propensity
    gamma = np.where(inside, 1.0, chance / (1 - chance))
    for rows, sign in ((treated, 1), (~treated, -1)):
        gamma[rows] *= sign * weight.sum() / (gamma * weight)[rows].sum()
    plug_in = np.average(effect[inside], weights=weight[inside])
    spread = np.sum((weight * (effect - plug_in))[inside] ** 2) / weight[inside].sum() ** 2
    correction = gamma * residual
    return units.estimate(plug_in + units.mean(correction), units.covariance(correction) + spread)


def instrumental_slope(
    outcome: Floats, treatment: Floats, instrument: Floats, units: Units
) -> Estimate:
    """Return the two-stage least squares slope, with an intercept."""
    y, w, z = (values - units.mean(values) for values in (outcome, treatment, instrument))
    first_stage = units.mean(z * w)
    slope = units.mean(z * y) / first_stage
    return units.estimate(slope, units.covariance(z * (y - slope * w) / first_stage))


def group_means(scores: Floats, groups: Ints, n_groups: int, units: Units) -> Estimate:
    """Return each group's mean score, with the variance that it would have on its own."""
    from scipy import sparse

    mass = np.bincount(groups, units.weight, n_groups)
    means = np.bincount(groups, units.weight * scores, n_groups) / mass
    influence = units.weight * (scores - means[groups]) / mass[groups]
    codes = units.codes
    sums = sparse.csr_matrix((influence, (codes, groups)), (codes.max() + 1, n_groups))
    counts = np.bincount(np.unique(codes * n_groups + groups) % n_groups, minlength=n_groups)
    correction = np.sqrt(counts / np.maximum(1, counts - 1))
    return units.estimate(means, (sums.T @ sums).toarray() * np.outer(correction, correction))
