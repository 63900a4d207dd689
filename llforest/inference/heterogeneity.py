"""What the residuals of a constant effect say for each simple pattern.

Each pattern has a score statistic z, and so a likelihood ratio against a constant effect. The
ratios' average is a test (Andrews and Ploberger, 1994), and the same weights give a mean of the
patterns that finds a weak signal sooner than a forest can.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from llforest._typing import Floats, Ints
from llforest.inference.patterns import ALL_LINES_MASS, LINE, Patterns

# The prior variance of a true pattern's z. So the test is tuned to about three standard errors.
_SIGNAL = 10.0
N_FLIPS, _FLIPS_AT_ONCE = 9999, 1111
# Beyond this many, clusters are dealt into this many batches, which are as independent as they.
_MOST_BATCHES = 400
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class ConstantFit:
    """Each row's `influence` on some constant effects is rows x outputs. `leverage` sums to one."""

    residual: Floats
    influence: Floats
    leverage: Floats


def fit_constant_effects(
    outcome: Floats, treatments: Floats, instruments: Floats, weight: Floats, strata: Ints
) -> ConstantFit:
    """Regress the outcome's residual on the treatments', with other effects in each stratum."""
    weighted = instruments * weight[:, None]
    residual = outcome.copy()
    for own in (strata == each for each in np.unique(strata)):
        moments = weighted[own].T @ treatments[own]
        residual[own] -= treatments[own] @ np.linalg.pinv(moments) @ (outcome[own] @ weighted[own])
    if np.abs(residual).max() <= 1e-10 * np.abs(outcome).max():
        residual[:] = 0
    loadings = weighted @ np.linalg.pinv(weighted.T @ treatments).T
    leverage = (loadings * treatments).mean(axis=1)
    return ConstantFit(residual, loadings * residual[:, None], leverage)


@dataclass(frozen=True, eq=False)
class Evidence:
    """A constant `fit` on rows with covariates `x`. Effects are compared within the `strata`."""

    patterns: Patterns
    x: Floats
    fit: ConstantFit
    clusters: Ints
    strata: Ints
    seed: int

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield some rows at a time, with the patterns there."""
        step = max(1, _CELLS_AT_ONCE // max(1, len(self.patterns)))
        for rows in (slice(start, start + step) for start in range(0, len(self.x), step)):
            yield rows, self.patterns.at(self.x[rows])

    @cached_property
    def _centres(self) -> Floats:
        """Patterns x strata. Around these, the error in the constant moves no score."""
        loadings = _by_group(
            self.fit.leverage[:, None], self.strata[:, None], self.strata.max() + 1
        )
        sums = sum(values @ loadings[rows] for rows, values in self._blocks())
        mass = np.bincount(self.strata, self.fit.leverage)
        return np.asarray(sums / np.where(mass != 0, mass, 1))

    def _centred(self) -> Iterator[tuple[slice, Floats]]:
        for rows, values in self._blocks():
            is_one = self._centres.shape[1] == 1
            values -= self._centres if is_one else self._centres[:, self.strata[rows]]
            yield rows, values

    def _scores(self, groups: Ints, count: int) -> Floats:
        """Return each pattern's score in some groups of rows, as groups x outputs x patterns.

        `groups` has a column for each way of grouping the rows.
        """
        loadings = _by_group(self.fit.influence, groups, count)
        sums = sum(loadings[rows].T @ values.T for rows, values in self._centred())
        return np.reshape(sums, (count, self.fit.influence.shape[1], len(self.patterns)))

    @cached_property
    def _batch_scores(self) -> Floats:
        codes = np.unique(self.clusters, return_inverse=True)[1]
        batch_of = np.random.default_rng(self.seed).permutation(codes.max() + 1) % _MOST_BATCHES
        return self._scores(batch_of[codes, None], int(batch_of.max()) + 1)

    @cached_property
    def _spread(self) -> Floats:
        """Each pattern's variance over the rows, as the fit weights them. Infinite if none."""
        spread = sum(values**2 @ self.fit.leverage[rows] for rows, values in self._centred())
        return np.where(np.asarray(spread) > 1e-12, spread, np.inf)

    def _std_errs(self, scores: Floats, influence: Floats) -> Floats:
        """Return each pattern's robust standard error, or if larger that under even noise.

        A few skewed outcomes usually lack their tail, and would look far too precise.
        """
        robust = (scores**2).sum(axis=(0, 1))
        even = (np.sum(influence**2) or np.inf) * self._spread
        return np.asarray(np.sqrt(np.maximum(robust, even) / scores.shape[1]))

    def test(self) -> "AverageRatio":
        """Compare the average likelihood ratio with those after the clusters' signs are flipped."""
        influence = self.fit.influence / (np.abs(self.fit.influence).max() or 1)
        scores = self._batch_scores / (np.abs(self.fit.influence).max() or 1)
        # With the outputs made uncorrelated, neither their units nor the baseline matter.
        sizes, axes = np.linalg.eigh(influence.T @ influence)
        kept = sizes > 1e-12 * sizes[-1]
        whitening = axes * np.divide(kept, np.sqrt(np.abs(sizes)), out=0 * sizes, where=kept)
        scores = whitening.T @ scores
        scores /= self._std_errs(scores, influence @ whitening)
        ratios, rng = _Ratios(self.patterns, scores, _SIGNAL), np.random.default_rng(self.seed)
        each = ratios.of(scores.sum(axis=0)[None])[0]
        observed, n_beyond, flat = logsumexp(each), 0, scores.reshape(len(scores), -1)
        for _ in range(N_FLIPS // _FLIPS_AT_ONCE):
            z = rng.choice([-1.0, 1.0], (_FLIPS_AT_ONCE, len(scores))) @ flat
            flipped = logsumexp(ratios.of(z.reshape(len(z), *scores.shape[1:])), axis=1)
            n_beyond += int(np.sum(flipped >= observed - 1e-9))
        return AverageRatio(float(observed), (1 + n_beyond) / (1 + N_FLIPS), softmax(each))

    def posterior_means(self, folds: Ints, training: Floats) -> Floats:
        """Return splits x fits x rows x outputs: how the effects vary, as a fit's folds have it.

        `folds` is splits x rows. `training` is fits x folds, and is one where a fit sees a fold.
        """
        (n_fits, n_folds), n_splits, influence = training.shape, len(folds), self.fit.influence
        by_fold = self._scores(folds.T + n_folds * np.arange(n_splits), n_splits * n_folds)
        totals = training @ by_fold.reshape(n_splits, n_folds, -1)
        totals = totals.reshape(n_splits * n_fits, *by_fold.shape[1:])
        share, slopes = float(training.mean()), np.zeros(totals.shape)
        for k in range(influence.shape[1]):
            scores = self._batch_scores[:, [k]]
            std_errs = self._std_errs(scores, influence[:, k])
            ratios = _Ratios(self.patterns, scores / std_errs, share * _SIGNAL)
            sizes = ratios.posterior_mean(totals[:, k] / std_errs / np.sqrt(share))
            known = np.isfinite(std_errs)
            slopes[:, k, known] = sizes[:, known] * std_errs[known] / self._spread[known]
        flat = slopes.reshape(n_splits * n_fits * influence.shape[1], -1) / np.sqrt(share)
        means = np.hstack([flat @ values for _, values in self._centred()])
        return means.reshape(n_splits, n_fits, -1, len(self.x)).transpose(0, 1, 3, 2)


@dataclass(frozen=True, eq=False)
class AverageRatio:
    """The log of the average likelihood ratio, and each pattern's share of that average.

    The last share is that of all the lines at once.
    """

    statistic: float
    pvalue: float
    shares: Floats


class _Ratios:
    """Likelihood ratios, given standardised scores as batches x outputs x patterns."""

    def __init__(self, patterns: Patterns, scores: Floats, signal: float) -> None:
        self.n_outputs, self.lines = scores.shape[1], patterns.kind == LINE
        self.log_mass = np.log(np.append(patterns.mass, ALL_LINES_MASS))
        self.kept, self.log_norm = signal / (1 + signal), np.log1p(signal)
        # The lines are correlated, so their joint ratio is taken along their principal axes.
        stacked = scores[:, :, self.lines].reshape(len(scores) * self.n_outputs, -1)
        _, sizes, self.axes = np.linalg.svd(stacked / np.sqrt(self.n_outputs), full_matrices=False)
        each = signal / np.sqrt(max(1, self.lines.sum()))
        self.kept_jointly = each / (1 + each * sizes**2)
        self.joint_log_norm = np.log1p(each * sizes**2).sum()

    def of(self, z: Floats) -> Floats:
        """Return the logs of the ratios times their masses, for draws x outputs x patterns."""
        alone = self.kept * (z**2).sum(axis=1) - self.n_outputs * self.log_norm
        jointly = ((z[:, :, self.lines] @ self.axes.T) ** 2 @ self.kept_jointly).sum(axis=1)
        both = np.column_stack([alone, jointly - self.n_outputs * self.joint_log_norm])
        return np.asarray(self.log_mass + both / 2)

    def posterior_mean(self, z: Floats) -> Floats:
        """Return the patterns' sizes in standard errors. There is an even chance of no pattern."""
        logs = np.column_stack([self.of(z[:, None]), np.zeros(len(z))])
        chances = softmax(logs, axis=1)
        sizes = chances[:, :-2] * self.kept * z
        jointly = (z[:, self.lines] @ self.axes.T * self.kept_jointly) @ self.axes
        sizes[:, self.lines] += chances[:, [-2]] * jointly
        return np.asarray(sizes)


def _by_group(values: Floats, groups: Ints, count: int) -> Any:
    """Spread rows x k over a sparse matrix with k columns for each group."""
    from scipy import sparse

    (n_rows, k), n_groupings = values.shape, groups.shape[1]
    columns = (groups[:, :, None] * k + np.arange(k)).ravel()
    entries = np.tile(values, n_groupings).ravel(), columns, np.arange(n_rows + 1) * k * n_groupings
    return sparse.csr_matrix(entries, (n_rows, count * k))
