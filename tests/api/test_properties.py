"""Sound data must be fitted, and give the planted answer, whatever odd columns are beside it.

Hostile data and options give consistent results, an explained NaN, or a clear error.
"""

import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import EFFECTS, ROLES, fit, rmse

import llforest as llf

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: rng.standard_cauchy(n) * 1e50,
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-50,
    "constant": lambda rng, n: np.ones(n),
    "rare": lambda rng, n: 1.0 * (np.arange(n) == 1),
    "counts": lambda rng, n: rng.poisson(20, n),
}
COVARIATES = COLUMNS | {
    "flag": lambda rng, n: pd.array(rng.random(n) < 0.5, "boolean"),
    "text": lambda rng, n: rng.choice(list("abc"), n),
    "date": lambda rng, n: pd.to_datetime(rng.integers(0, 20000, n), unit="D"),
    "empty": lambda rng, n: np.full(n, np.nan),
}
OPTIONS = {
    "sample_fraction": st.sampled_from([0.1, 0.5]),
    "mtry": st.integers(1, 8),
    "min_node_size": st.sampled_from([1, 2, 50]),
    "honesty": st.booleans(),
    "honesty_fraction": st.sampled_from([0.01, 0.99]),
    "honesty_prune_leaves": st.booleans(),
    "alpha": st.sampled_from([0, 0.45]),
    "imbalance_penalty": st.sampled_from([0.1, 1e6]),
    "ci_group_size": st.integers(2, 5),
    "clusters": st.just("cluster"),
    "sample_weights": st.just("weight"),
    "missing": st.sampled_from(["keep", "drop"]),
    "enable_ll_split": st.booleans(),
    "ll_split_lambda": st.sampled_from([0, np.inf]),
    "ll_split_cutoff": st.integers(0, 10),
    "ll_split_weight_penalty": st.booleans(),
    "tree_variables": st.sampled_from(["auto", [0]]),
    "linear_correction_variables": st.sampled_from(["all", "all", [0], []]),
    "ll_lambda": st.sampled_from([0, 1e-8, 1e300]),
    "ll_weight_penalty": st.booleans(),
    "ll_degree": st.sampled_from([1, 2]),
}
SOUND_OPTIONS = {
    "clusters": st.just("firm"),
    **{name: OPTIONS[name] for name in ("sample_weights", "enable_ll_split", "ll_degree")},
}
ONE_TREATMENT = {"multi_arm_causal": {"treatment": "w"}, "lm": {"regressors": ["w"]}}


@st.composite
def frames(draw, sizes=(60, 200, 20, 9, 4)):
    n, rng = (
        draw(st.sampled_from(sizes)),
        np.random.default_rng(draw(st.integers(0, 99))),
    )
    kinds = draw(st.lists(st.sampled_from(list(COVARIATES)), min_size=1, max_size=5))
    x = pd.DataFrame({f"x{j}": COVARIATES[kind](rng, n) for j, kind in enumerate(kinds)})
    x = x.mask(rng.random(x.shape) < draw(st.sampled_from([0, 0.2])))
    z = rng.integers(0, 2, n)
    data = x.assign(
        y=COLUMNS[draw(st.sampled_from(list(COLUMNS)))](rng, n),
        z=z,
        w=draw(st.sampled_from([z ^ (rng.random(n) < 0.1), z + rng.normal(size=n)])),
        cluster=rng.geometric(0.1, n),
        weight=rng.choice([0, 1e-6, 1, 5], n),
    )
    return data, "y ~ " + " + ".join(x)


def finite_or_explained(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("error", category=RuntimeWarning, module="llforest")
        try:
            result = work()
        except (llf.DataError, llf.OptionError):
            return None
    if isinstance(result, pd.Series | pd.DataFrame):
        values = np.asarray(result, dtype=float)
        assert not np.isinf(values).any()
        explained = {llf.NoEstimateWarning, llf.DataWarning} & {w.category for w in caught}
        assert explained or not np.isnan(values).any()
    return result


@pytest.mark.filterwarnings("ignore::llforest.DataWarning")
@pytest.mark.parametrize("family", ROLES)
@settings(max_examples=4)
@given(frames([500]), st.fixed_dictionaries({}, optional=SOUND_OPTIONS))
def test_sound_data_is_fitted_and_gives_the_planted_answer(family, frame, options):
    data, formula = frame
    rng = np.random.default_rng(data.cluster.tolist())
    data = data.assign(signal=rng.uniform(-1, 1, 500), w=data.z ^ (rng.random(500) < 0.1))
    data = data.assign(firm=rng.integers(0, 100, 500), weight=rng.choice([1, 2], 500))
    data["y"] = 3 * data.signal + 2 * data.w * (family in EFFECTS) + 0.5 * rng.normal(size=500)
    formula += " + signal"
    if family == "probability":
        found = fit(family, data, formula.replace("y ~", "I(1 * (y > 0)) ~"), **options).predict()
        assert np.mean((found.iloc[:, 1] > 0.5) == (data.y > 0)) > 0.85
    elif family == "quantile":
        found = fit(family, data, formula, quantiles=[0.5], **options).predict()
        assert rmse(np.ravel(found), 3 * data.signal) < 0.5
    elif family == "regression":
        assert rmse(fit(family, data, formula, **options).predict(), 3 * data.signal) < 0.25
    else:
        forest = fit(family, data, formula, **options | ONE_TREATMENT.get(family, {}))
        average = forest.average_treatment_effect()
        assert abs(average.params.item() - 2) < 4 * average.bse.item() < 0.6
        assert rmse(np.ravel(forest.predict()), 2) < 0.5


@pytest.mark.parametrize("family", ROLES)
def test_hostile_data_is_often_fitted_and_never_crashes(family):
    fitted = []

    @settings(max_examples=18)
    @given(frames(), st.sampled_from([40, 7, 1]), st.fixed_dictionaries({}, optional=OPTIONS))
    def attempt(frame, num_trees, options):
        fitted.append(use_everything(frame, family, num_trees, options))

    attempt()
    assert np.mean(fitted) > 0.25


def test_nor_with_a_global_fit():
    fitted = []

    @settings(max_examples=12)
    @given(
        frames([200, 70]),
        st.sampled_from(["regression", *EFFECTS]),
        st.fixed_dictionaries({"global_fit": st.just(True)}, optional=OPTIONS),
    )
    def attempt(frame, family, options):
        fitted.append(use_everything(frame, family, 20, options))

    attempt()
    assert np.mean(fitted) > 0.25


def assert_consistent(forest, family, data):
    """Identities that hold whatever the data are."""
    found = finite_or_explained(lambda: forest.predict(data))
    if found is None:
        return
    copied = finite_or_explained(lambda: pickle.loads(pickle.dumps(forest)).predict(data))
    assert copied.equals(found)
    known = np.asarray(found, float).reshape(len(data), -1)
    known = known[np.isfinite(known).all(axis=1)]
    if family == "quantile":
        assert (np.diff(known) >= 0).all()
        return
    if family == "probability":
        np.testing.assert_allclose(known.sum(axis=1), 1)
    frame = finite_or_explained(lambda: forest.get_prediction(data).summary_frame())
    if frame is not None:
        mean, error, low, high = np.split(np.asarray(frame.dropna(), float), 4, axis=1)
        assert (error >= 0).all() and (low <= mean).all() and (mean <= high).all()


def use_everything(frame, family, num_trees, options):
    """Return whether the data were fitted."""
    data, formula = frame
    if family == "probability":
        formula = formula.replace("y ~", "I(z + (y > 0)) ~")
    if family == "multi_arm_causal":
        options["treatment"] = "z + (cluster > 6)"
    forest = finite_or_explained(lambda: fit(family, data, formula, num_trees=num_trees, **options))
    if forest is None:
        return False
    assert_consistent(forest, family, data)
    steps = [forest.predict, forest.summary, forest.variable_importance, forest.get_forest_weights]
    steps += [forest.tuning_output.summary]
    if family != "quantile":
        steps += [
            lambda: forest.get_prediction(data).summary_frame(obs=family == "regression"),
            lambda: forest.get_margeff().conf_int(),
            lambda: forest.partial_dependence("x0"),
            lambda: forest.get_slopes(data.dropna()),
        ]
    if family in EFFECTS:
        steps += [
            lambda: forest.average_treatment_effect().conf_int(),
            lambda: forest.cate_table("x0").conf_int(),
            lambda: forest.cate_table().conf_int(),
            lambda: forest.rank_average_treatment_effect().toc,
        ]
    # RATE's further splits would only repeat the same code, at most of this test's cost.
    with mock.patch("llforest.tuning.crossfit.N_SPLITS", 2):
        for step in steps:
            finite_or_explained(step)
    return True
