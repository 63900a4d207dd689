"""Doubly robust differences in differences, averaged over the treated or projected on columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.errors import DataError
from llforest.inference.averages import members_of
from llforest.inference.uncertainty import Linearised, Units, effective_count

# A control that fits itself almost exactly has its residual inflated no further than this allows.
_MAX_LEVERAGE = 0.9


def has_controls(treated: Mask, cell: Ints) -> Mask:
    """Return the rows whose cell has a control."""
    return np.isin(cell, cell[~treated])


def effects_on_treated(
    change: Floats,
    treated: Mask,
    cell: Ints,
    odds: Floats,
    columns: Floats,
    units: Units,
    balanced: Callable[[Ints], Floats] | None,
) -> list[Linearised]:
    """Regress, on `columns`, each treated row's change less that of like controls in its cell.

    The controls' change is their regression on the columns, weighted by the odds of treatment. It
    also holds the terms that `balanced` gives for some rows, under a ridge that is worth one more
    control. So the controls' implied weights match the treated in them, even if the odds are off.
    With one constant column, even odds and no terms, this is Callaway and Sant'Anna's estimate.
    """
    kept = treated & has_controls(treated, cell)
    scale = np.sqrt(np.mean(columns[kept] ** 2, axis=0)) if kept.any() else np.zeros(1)
    scaled, root = columns / np.where(scale > 0, scale, 1), np.sqrt(units.weight[kept])
    if kept.sum() < len(scale) or np.linalg.matrix_rank(scaled[kept]) < len(scale):
        raise DataError("Among the treated, the regressors are collinear or too many. Remove one.")
    # Row j holds the weight of each change in coefficient j.
    loadings, residual = np.zeros(columns.T.shape), np.zeros(len(change))
    loadings[:, kept] = np.linalg.pinv(root[:, None] * scaled[kept]) * root / scale[:, None]
    for rows in members_of(np.unique(cell, return_inverse=True)[1]):
        own, controls = kept[rows], ~treated[rows]
        if not own.any():
            continue
        weight = units.weight[rows[controls]] * odds[rows[controls]]
        terms = np.zeros((len(rows), 0)) if balanced is None else balanced(rows)
        z, solver = _control_regression(scaled[rows], terms, controls, weight / weight.sum())
        residual[rows] = change[rows] - z @ (solver @ change[rows[controls]])
        loadings[:, rows[controls]] = -loadings[:, rows[own]] @ z[own] @ solver
        if balanced is not None or len(scale) > 1:
            leverage = np.minimum(np.sum(z[controls] * solver.T, axis=1), _MAX_LEVERAGE)
            residual[rows[controls]] /= np.sqrt(1 - leverage)
    params = loadings[:, kept] @ residual[kept]
    residual[kept] -= columns[kept] @ params
    parts = []
    for value, loading in zip(params, loadings, strict=True):
        share = kept * (loading / np.abs(loading).max()) ** 2 / units.weight
        share /= share.sum()
        # However many the controls, the smaller arm limits what is known of the variance.
        max_df = effective_count(loading, share, units) - 1
        part = Linearised(float(value), loading * residual, loading, share, max_df=max_df)
        parts.append(replace(part, is_textbook=balanced is None and len(scale) == 1))
    return parts


def _control_regression(
    columns: Floats, terms: Floats, controls: Mask, share: Floats
) -> tuple[Floats, Floats]:
    """Return a cell's regressors, and the matrix that turns its controls' changes into slopes."""
    z = np.hstack([columns, terms])
    z = np.column_stack([np.ones(len(z)), z - share @ z[controls]])
    penalty = np.zeros(z.shape[1])
    penalty[1 + columns.shape[1] :] = share @ share
    weighted = z[controls].T * share
    gram = weighted @ z[controls] + np.diag(penalty)
    return z, np.linalg.pinv(gram, 1e-10, hermitian=True) @ weighted
