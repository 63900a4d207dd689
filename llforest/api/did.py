"""Forests for differences in differences with staggered adoption."""

from typing import Literal

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from llforest.api.documentation import documented
from llforest.api.fit import either, fit_forest
from llforest.families.did import DiD
from llforest.keywords import DiDKeywords, LLDiDKeywords, PerRow, Table, Whole
from llforest.results.did import DiDForest

_ARGUMENTS = {
    "treatment": (
        "column name, expression or vector",
        "Whether the unit is treated in the period. Once it is, it must stay so.",
    ),
    "unit": ("column name or vector", "Whose row it is. There is at most one for each period."),
    "time": (
        "column name or vector",
        "Numbers, codes such as 20154, dates, periods, ordered categories, or text such as "
        "'2020Q3'. The summary says how uneven times were read.",
    ),
    "control_group": (
        "{'not_yet_treated', 'never_treated'}",
        "Whom a cohort is compared with. The not yet treated include the never treated.",
    ),
    "anticipation": ("int", "The periods before adoption in which units may already respond."),
    "sample_weights": ("column name or vector, optional", "Weights, read at the base period."),
    "clusters": (
        "column name or vector, or a list of two, optional",
        "Groups of units that are drawn together. By default, each unit is its own.",
    ),
    "min_node_size": (
        "int",
        "A node with no more splitting rows is a leaf. Unless it is given, it grows with the "
        "number of treated periods that a unit has.",
    ),
    "equalize_cluster_weights": ("bool", "Not supported here: use sample_weights."),
}


@documented(**_ARGUMENTS)
def ll_did_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    W: ArrayLike | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    treatment: PerRow | None = None,
    unit: PerRow | None = None,
    time: PerRow | None = None,
    control_group: Literal["not_yet_treated", "never_treated"] = "not_yet_treated",
    anticipation: Whole = 0,
    **options: Unpack[LLDiDKeywords],
) -> DiDForest:
    """Fit a local linear forest for effects on the treated, under conditional parallel trends.

    Returns
    -------
    DiDForest

    Notes
    -----
    A cohort g is the units first treated in period g, and its base period b is the last before
    that and any anticipation. Without treatment, its outcomes must have changed as those of
    controls with the same covariates X at b did. Then the effect in period t is::

        E[Y_t - Y_b | X, cohort g] - E[Y_t - Y_b | X, control at t]

    One forest for the controls' trend, and one for the odds of being in the cohort, serve all g
    and t. Averages are doubly robust. A causal forest on all the changes from adoption on gives
    the effect as a function of X and t - g. With ``y ~ 1``, the averages are Callaway and
    Sant'Anna's, with their universal base period.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time
    periods. *Journal of Econometrics*, 225(2), 200-230.

    Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators.
    *Journal of Econometrics*, 219(1), 101-122.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> units = pd.DataFrame({"x": rng.uniform(size=300), "start": rng.choice([2, 3, 9], 300)})
    >>> data = units.reset_index(names="id").merge(pd.DataFrame({"t": range(4)}), how="cross")
    >>> data["w"] = data.t >= data.start
    >>> data["y"] = data.x * data.t + 2 * data.w + rng.normal(0, 0.5, 1200)
    >>> roles = {"treatment": "w", "unit": "id", "time": "t"}
    >>> fit = llf.ll_did_forest("y ~ x", data, **roles, num_trees=100, seed=1)
    >>> fit.average_treatment_effect().params.round().to_dict()
    {'ATT': 2.0}
    """
    return fit_forest(
        ll_did_forest,
        DiD.checked(control_group, anticipation),
        (formula, data, X, Y),
        options,
        treatment=either(treatment, W, "treatment or W"),
        unit=either(unit, None, "unit, which says whose each row is"),
        time=either(time, None, "time, which says when each row is from"),
    )


@documented(**_ARGUMENTS)
def did_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    W: ArrayLike | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    treatment: PerRow | None = None,
    unit: PerRow | None = None,
    time: PerRow | None = None,
    control_group: Literal["not_yet_treated", "never_treated"] = "not_yet_treated",
    anticipation: Whole = 0,
    **options: Unpack[DiDKeywords],
) -> DiDForest:
    """Fit a forest for effects on the treated in a panel, without the correction.

    Returns
    -------
    DiDForest

    Notes
    -----
    This is `ll_did_forest` with no terms: the effect is the slope of the change's residual on
    that of being in the cohort, under the forest's weights.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time
    periods. *Journal of Econometrics*, 225(2), 200-230.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> units = pd.DataFrame({"x": rng.uniform(size=300), "start": rng.choice([2, 3, 9], 300)})
    >>> data = units.reset_index(names="id").merge(pd.DataFrame({"t": range(4)}), how="cross")
    >>> data["w"] = data.t >= data.start
    >>> data["y"] = data.x * data.t + 2 * data.w + rng.normal(0, 0.5, 1200)
    >>> roles = {"treatment": "w", "unit": "id", "time": "t"}
    >>> fit = llf.did_forest("y ~ x", data, **roles, num_trees=100, seed=1)
    >>> fit.average_treatment_effect().params.round().to_dict()
    {'ATT': 2.0}
    """
    return fit_forest(
        did_forest,
        DiD.checked(control_group, anticipation),
        (formula, data, X, Y),
        options,
        treatment=either(treatment, W, "treatment or W"),
        unit=either(unit, None, "unit, which says whose each row is"),
        time=either(time, None, "time, which says when each row is from"),
    )
