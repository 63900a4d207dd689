"""How much each global model counts in a member."""

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.ensemble import N_FOLDS
from llforest.tuning.global_fit.task import Task

# A candidate with less weight than this gains next to nothing, and is not worth its time.
_LEAST_WEIGHT = 0.1


def _errors(task: Task, rows: Ints, held_out: Floats) -> Floats:
    fitted = (held_out * task.multipliers[rows]).sum(axis=-1)
    errors = (task.target[rows] - fitted) * np.sqrt(task.weight[rows])
    return np.asarray(errors / (np.abs(errors).max() or 1))


def mean_squares(task: Task, rows: Ints, held_out: Floats) -> Floats:
    """Return each candidate's error, up to a common factor, from candidates x rows x blocks."""
    return np.asarray(np.mean(_errors(task, rows, held_out) ** 2, axis=1))


def candidate_weights(task: Task, rows: Ints, held_out: Floats, n_repeats: int) -> Floats:
    """Return the convex combination with the least held-out error.

    `held_out` is repeats x candidates x rows x blocks. A mean of few repeats is noisier than the
    final one will be, which would count against the larger models, so that noise is taken out.
    """
    from scipy.optimize import nnls

    errors = _errors(task, rows, held_out)
    mean, count = errors.mean(axis=0), len(errors)
    between = np.einsum("rci,rdi->cd", errors - mean, errors - mean) / (count - 1)
    n_averaged = n_repeats * (N_FOLDS if task.n_blocks == 1 else 1)
    sizes, axes = np.linalg.eigh(mean @ mean.T - (1 / count - 1 / n_averaged) * between)
    root = (axes * np.sqrt(np.maximum(sizes / (sizes[-1] or 1), 1e-12))).T
    # The weights that minimise a quadratic form are proportional to this, whatever their sum.
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1))[0]
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    return np.asarray(weights / weights.sum())
