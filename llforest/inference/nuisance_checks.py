"""Tests whether some predictions can be a conditional mean that was estimated out of sample.

The error of such a mean cannot be predicted: not from the predictions themselves, and not from
their distance to another model's that is known to be out of sample.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats
from llforest.errors import DataError
from llforest.inference.regressions import regress
from llforest.inference.uncertainty import Units, combine, upper_tail

# A user may supply several nuisances to each of many fits, and should see no false alarm.
_LEVEL = 1e-5


@dataclass(frozen=True)
class Gain:
    """The `share` of a residual's mean square that a correction removes, and its `slopes`."""

    share: float
    slopes: Floats


def gain(residual: Floats, columns: Floats, units: Units) -> Gain:
    """Regress a residual on a constant and some columns. A gain that may be chance is zero.

    Slopes are held within [-1, 1]. Leaving a row out of a mean moves it very slightly against that
    row's outcome, and a large enough slope would recover the outcome from even honest predictions.
    """
    from scipy.optimize import lsq_linear

    centre, root = units.mean(residual), np.sqrt(units.share)
    columns, size = columns - units.mean(columns), np.linalg.norm(root * residual)
    if size == 0:
        return Gain(0.0, np.zeros(columns.shape[1]))
    scaled = root[:, None] * columns / size, root * (residual - centre) / size
    slopes = lsq_linear(*scaled, bounds=(-1, 1), method="bvls").x
    correction = centre + columns @ slopes
    share = 1 - float(units.mean((residual - correction) ** 2)) / size**2
    return Gain(share if is_predicted(residual, signed_ranks(correction), units) else 0.0, slopes)


def signed_ranks(values: Floats) -> Floats:
    """Return each value's sign times the rank of its size, so that no few rows stand out."""
    from scipy.stats import rankdata

    return np.asarray(np.sign(values) * rankdata(np.abs(values)) / len(values))


def is_predicted(residual: Floats, column: Floats, units: Units) -> bool:
    """Whether a residual's slope on a column, through the origin, is surely positive."""
    try:
        found = combine(regress(residual, column[:, None], units), units)
    except DataError:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        t = found.params / np.sqrt(np.diag(found.cov))
    return bool(upper_tail(t, found.df)[0] < _LEVEL)
