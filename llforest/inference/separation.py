"""Tells whether the covariates decide an assignment outright, as a cutoff or a formula does.

A forest smooths over a cutoff, so its propensities pass through one half there and suggest rows
that could have gone either way. Simple rules that are fitted exactly show that there are none.
"""

import threading

import numpy as np

from llforest._typing import Floats, Ints
from llforest.errors import thread_filter
from llforest.inference.leakage import is_from_one_covariate
from llforest.inference.regressions import unexplained, without_gaps

# A rule may misplace this share of the rarer arm, as errors in records would.
_MISPLACED = 0.01
_MOST_LEAVES = 8
# With fewer independent units for each coefficient or split, a rule can be exact by chance.
_UNITS_PER_PARAMETER = 20
# scikit-learn swaps the process's warning filters as it checks input, which two threads garble.
_ONE_AT_A_TIME = threading.Lock()


def separates(x: Floats, assigned: Floats, propensity: Floats, n_units: int) -> bool:
    """Whether a small tree, or a linear index, puts the two arms on different sides."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.tree import DecisionTreeClassifier

    n_rarer = min(assigned.sum(), len(assigned) - assigned.sum())
    if n_rarer < _UNITS_PER_PARAMETER:
        return False
    columns, rules = _standardised(x), []
    if (n_leaves := min(_MOST_LEAVES, n_units // _UNITS_PER_PARAMETER)) > 1:
        tree = DecisionTreeClassifier(max_leaf_nodes=n_leaves, random_state=0)
        rules.append((tree, np.column_stack([columns, propensity])))
    if n_units >= _UNITS_PER_PARAMETER * columns.shape[1] > 0:
        rules.append((LogisticRegression(C=1e6, max_iter=200), columns))
    # Where the arms are separated, the likelihood has no maximum to converge to.
    with _ONE_AT_A_TIME, thread_filter("ignore"):
        errors = (np.sum(rule.fit(on, assigned).predict(on) != assigned) for rule, on in rules)
        return any(count <= _MISPLACED * n_rarer for count in errors)


def determines(x: Floats, dose: Floats, n_units: int) -> bool:
    """Whether a dose is a function of one covariate, or linear in them all."""
    if n_units < 2 * _UNITS_PER_PARAMETER:
        return False
    columns = np.column_stack([np.ones(len(x)), _standardised(x)])
    left = unexplained(dose, columns)
    is_linear = len(x) > 2 * columns.shape[1] and left.std() <= 1e-3 * dose.std()
    return bool(is_linear or is_from_one_covariate(dose, x))


def deciding_columns(x: Floats, labels: Floats) -> Ints:
    """Return the columns on which a small tree gives some labels exactly; or none."""
    from sklearn.tree import DecisionTreeClassifier

    if x.size == 0:
        return np.zeros(0, int)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T])
    codes = np.unique(labels, return_inverse=True)[1]
    with _ONE_AT_A_TIME:
        tree = DecisionTreeClassifier(max_leaf_nodes=2 * _MOST_LEAVES, random_state=0)
        is_exact = np.array_equal(tree.fit(ranks, codes).predict(ranks), codes)
    return np.flatnonzero((tree.feature_importances_ > 0) & is_exact)


def _standardised(x: Floats) -> Floats:
    """Return the columns that vary, with zero and an indicator for missing values."""
    columns = np.hstack([without_gaps(x), np.isnan(x)])
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return np.asarray(columns / columns.std(axis=0))
