"""The lasso that screens terms for the correction.

Its penalty is the plug-in choice of Belloni, Chernozhukov and Hansen: a term enters when its
robust t statistic passes a threshold. Cross-validation lets in noise terms, and the out-of-bag
error, which sees the same noise, would then approve of them.
"""

import numpy as np
from scipy.special import ndtri

from llforest._typing import Floats, Ints
from llforest.errors import thread_filter

# The Bonferroni level of the threshold, over all the coefficients that could admit a term.
FALSE_ALARM_RATE = 0.01
_ROUNDS = 3
_STARTING_TERMS = 5
# With fewer rows than this for each candidate term, the data is wide.
_ROWS_PER_TERM = 4
# A term's noise level is taken to be at least this share of what constant variance would give.
_MIN_LOADING = 0.5


class ScreeningLasso:
    """Fits ``target = sum of direction * (constant + terms @ beta)`` by penalised squares.

    Each direction has its own constant and beta. `n_targets` such lassos share the false alarms.
    """

    def __init__(
        self,
        terms: Floats,
        target: Floats,
        directions: Floats,
        weight: Floats,
        clusters: Ints,
        n_targets: int = 1,
    ) -> None:
        from scipy import sparse

        self.n_terms, self.n_targets = terms.shape[1], n_targets
        root_weight = np.sqrt(weight)
        bases = root_weight[:, None] * directions
        stacked = np.column_stack([*(b[:, None] * terms for b in bases.T), root_weight * target])
        size = np.linalg.norm(stacked, axis=0)
        # The constants are not penalised, so they are projected out. Directions may be collinear.
        vectors, lengths, _ = np.linalg.svd(bases, full_matrices=False)
        for vector in vectors.T[lengths > 1e-8 * lengths[0]]:
            stacked -= np.outer(vector, vector @ stacked)
        norms = np.linalg.norm(stacked, axis=0)
        stacked /= np.where(norms > 1e-12 * size, norms, np.inf)
        self.terms, self.target = stacked[:, :-1], stacked[:, -1]
        self.gram, self.cross = self.terms.T @ self.terms, self.target @ self.terms
        self.by_cluster = sparse.csr_matrix((np.ones(len(target)), (clusters, range(len(target)))))

    def strengths(self, among: Ints) -> Floats:
        """Return each term's largest standardised coefficient, using only the terms `among`."""
        firsts = np.arange(0, len(self.cross), self.n_terms)
        coefficients = self._fit((firsts[:, None] + among).ravel())
        return np.asarray(np.abs(coefficients).reshape(-1, self.n_terms).max(axis=0))

    def _fit(self, among: Ints) -> Floats:
        coefficients = np.zeros(len(self.cross))
        if len(among) == 0 or not self.cross[among].any():
            return coefficients
        threshold = float(-ndtri(FALSE_ALARM_RATE / 2 / (len(among) * self.n_targets)))
        # The best few of very many terms explain much of pure noise. Starting from them would
        # understate the noise, and then let them in.
        is_wide = len(self.target) < _ROWS_PER_TERM * len(among)
        start = 0 if is_wide else min(_STARTING_TERMS, len(self.target) // 10)
        chosen = among[np.argsort(-np.abs(self.cross[among]), kind="stable")[:start]]
        for _ in range(_ROUNDS + is_wide):
            noise = self._noise(chosen)[among]
            gram = self.gram[np.ix_(among, among)] / np.outer(noise, noise)
            coefficients[among] = _lasso(gram, self.cross[among] / noise, threshold) / noise
            coefficients[np.abs(coefficients) < 1e-7] = 0.0
            previous, chosen = chosen, np.flatnonzero(coefficients)
            if np.array_equal(previous, chosen):
                break
        return coefficients

    def residual(self, chosen: Ints) -> Floats:
        """Return the weighted, standardised residual of least squares on some terms."""
        refit = np.linalg.lstsq(self.gram[np.ix_(chosen, chosen)], self.cross[chosen], rcond=1e-10)
        return np.asarray(self.target - self.terms[:, chosen] @ refit[0])

    def _noise(self, chosen: Ints) -> Floats:
        """Return the standard error of each term's correlation with the residual."""
        n_rows, residual = len(self.target), self.residual(chosen)
        residual *= np.sqrt(n_rows / max(1, n_rows - len(chosen) - 1))
        robust = np.linalg.norm(self.by_cluster @ (self.terms * residual[:, None]), axis=0)
        constant_variance = max(np.linalg.norm(residual), 1e-4) / np.sqrt(n_rows)
        return np.asarray(np.maximum(robust, _MIN_LOADING * constant_variance))


def _lasso(gram: Floats, cross: Floats, penalty: float) -> Floats:
    if np.abs(cross).max() <= penalty:
        return np.zeros(len(cross))
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    # A fit that is a little short of convergence still screens well.
    with thread_filter("ignore", ConvergenceWarning):
        # Given a Gram matrix, the solver reads only the shape of X and the norm of y.
        _, path, _ = lasso_path(
            np.zeros((1, len(cross)), order="F"),
            np.ones(1),
            alphas=np.geomspace(np.abs(cross).max(), penalty, 8),
            precompute=gram,
            Xy=cross,
            check_input=False,
            tol=1e-7,
        )
    return np.asarray(path[:, -1])
