"""Pulls an instrumental forest's estimates towards the pooled one where the first stage is weak.

A local estimate is a weighted sum of outcomes. With s2 the variance that the instrument leaves in
the treatment, 1 / (s2 * sum of squared weights) is the F statistic of its own first stage. Below
`STRONG_F`, the estimate keeps the share F / `STRONG_F` of its distance from the pooled effect. As
a first stage goes to zero, that share falls faster than the estimate grows.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.sample import Sample

# Staiger and Stock's rule of thumb for the first-stage F statistic.
STRONG_F = 10


@dataclass(frozen=True, eq=False)
class PooledEffect:
    """Two-stage least squares on all the rows' residuals.

    `leave_out` holds the effect without each cluster, for out-of-bag estimates. `std_err` is the
    standard error of the pooled effect when it stands in for a local one.
    """

    effect: float
    leave_out: Floats
    f_statistic: float
    first_stage_noise: float
    std_err: float

    def local_share(self, squared_weights: Floats) -> Floats:
        """Return how much of each local estimate to keep."""
        with np.errstate(divide="ignore"):
            local_f = 1 / (self.first_stage_noise * squared_weights)
        return np.asarray(np.minimum(1.0, np.minimum(local_f, self.f_statistic) / STRONG_F))

    def shrink(self, estimates: Floats, share: Floats, clusters: Ints | None) -> Floats:
        """Return the estimates, pulled towards the pooled effect. Both arrays are columns."""
        pooled = self.effect if clusters is None else self.leave_out[clusters, None]
        return share * estimates + (1 - share) * pooled

    def widen(self, variance: Floats, share: Floats) -> Floats:
        """Return the variance of a shrunken estimate, from that of the local one."""
        mixed = (share * np.sqrt(variance) + (1 - share) * self.std_err) ** 2
        return np.where(share < 1, mixed, variance)


def pool(sample: Sample) -> PooledEffect:
    """Estimate the pooled effect. The sample's instrument is scaled to a first stage of one."""
    regressors = sample.regressors
    assert regressors.values is not None and regressors.instruments is not None
    [y], [w], [z] = sample.outcomes.T, regressors.values.T, regressors.instruments.T
    weight = np.ones(len(y)) if sample.weight is None else sample.weight

    def by_cluster(values: Floats) -> Floats:
        return np.asarray(np.bincount(sample.clusters, weight * z * values), dtype=float)

    reduced, first = by_cluster(y), by_cluster(w)
    effect, others = reduced.sum() / first.sum(), first.sum() - first
    leave_out = np.divide(
        reduced.sum() - reduced, others, out=np.full(len(first), effect), where=others != 0
    )
    unexplained, residual = w - z, y - effect * w
    relative_variance = np.sum((by_cluster(unexplained) / first.sum()) ** 2)
    noise = np.average(unexplained**2, weights=weight)
    # Shrinking by F / STRONG_F is what a prior with this variance for local effects would do.
    prior = np.average(residual**2, weights=weight) / (STRONG_F * noise) if noise > 0 else 0.0
    std_err = np.sqrt(prior + np.sum((by_cluster(residual) / first.sum()) ** 2))
    f_statistic = 1 / relative_variance if relative_variance > 0 else np.inf
    return PooledEffect(float(effect), leave_out, float(f_statistic), float(noise), float(std_err))
