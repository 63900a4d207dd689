import numpy as np
import pandas as pd
import pytest
from samples import ROLES, TRIAL, fit_alone, noise, trial, workers
from scipy.special import expit

import llforest as llf

BASE, DATA = trial(1000), workers(500)
FAR = 3 * BASE[["x1", "x2", "x3"]][:200]
INDEX = 3 * BASE.x1 + BASE.x2 + noise(1000)
OUTCOMES = {
    "binary": (1.0 * (INDEX > 0), 0, 1),
    "coded 1/2": (1.0 + (INDEX > 0), 1, 2),
    "spending": (np.maximum(INDEX, 0), 0, np.inf),
    "positive": (np.exp(INDEX / 3), 0, np.inf),
    "share": (expit(INDEX), 0, 1),
    "percentage": (100 * expit(INDEX), 0, 100),
    "top-coded": (np.minimum(INDEX, 2), -np.inf, 2),
    "scale": (np.clip(INDEX.round(), -2, 2), -2, 2),
}


def within(values, low, high):
    return bool(np.all((np.asarray(values) >= low) & (np.asarray(values) <= high)))


@pytest.mark.parametrize("kind", OUTCOMES)
def test_means_quantiles_and_intervals_stay_in_the_outcomes_range(kind):
    y, low, high = OUTCOMES[kind]
    means, quantiles = (fit_alone(f, BASE.assign(y=y), TRIAL) for f in ("regression", "quantile"))
    for new in (None, FAR):
        frame = means.get_prediction(new).summary_frame(obs=True)
        assert within(frame.drop(columns="mean_se"), low, high)
        np.testing.assert_allclose(frame["mean"], means.predict(new))
        assert within(means.predict(new, ll_lambda=0), low, high)
        assert within(quantiles.predict(new), low, high)
    assert within(means.partial_dependence("x1", grid=[-9, 9]).drop(columns="mean_se"), low, high)
    np.testing.assert_allclose(means.fittedvalues + means.resid, y, atol=1e-12)


def test_an_unbounded_trend_is_still_followed_past_the_data():
    forest = fit_alone("regression", BASE.assign(y=BASE.x1 + BASE.x2), TRIAL)
    corner = forest.predict({"x1": 3, "x2": 3, "x3": 0}).iloc[0]
    assert corner == pytest.approx(6, abs=1e-6) and corner > (BASE.x1 + BASE.x2).max()


def test_a_binary_outcomes_quantiles_are_its_values():
    assert set(np.ravel(fit_alone("quantile", BASE.assign(y=INDEX > 0), TRIAL).predict(FAR))) == {
        0,
        1,
    }


@pytest.mark.parametrize("family", ["causal", "instrumental"])
def test_risk_differences_stay_within_one(family):
    data = BASE.assign(y=INDEX * (2 * BASE.w - 1) > 0, z=BASE.w)
    forest = fit_alone(family, data, TRIAL)
    with pytest.warns(llf.DataWarning, match="too few events"):
        table = forest.cate_table("x1", 20)
    assert within(forest.get_prediction(FAR).summary_frame().drop(columns="mean_se"), -1, 1)
    assert within(table.params, -1, 1) and within(table.conf_int(), -1, 1)
    assert table.conf_int().max(axis=None) == 1 == forest.predict().max()
    assert within(forest.y_hat, 0, 1)


def test_own_probabilities_are_accepted_as_propensities():
    data = BASE.assign(w=1 * (INDEX > 0))
    chance = fit_alone("regression", data, "w ~ x1 + x2 + x3").predict()
    assert chance.min() == 0 and chance.max() == 1
    np.testing.assert_allclose(
        fit_alone("causal", data, TRIAL, w_hat=chance).w_hat, chance.clip(0.01, 0.99)
    )


@pytest.fixture(scope="module")
def plain():
    return {family: fit_alone(family, DATA) for family in ("causal", "instrumental")}


@pytest.mark.parametrize(
    "labels",
    [
        *((1, 2), (1, 10), (-1, 1), (0, 0.5), (1990, 2000), ("no", "yes"), ("N", "Y"), ("0", "1")),
        *(("untreated", "treated"), ("Placebo", "Drug"), ("control", "cash"), ("pre", "post")),
        *(("not enrolled", "enrolled"), ("non-union", "union"), ("uninsured", "insured")),
    ],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_any_two_values_are_two_arms(plain, labels, dtype):
    w, z = (DATA[name].map(dict(enumerate(labels))) for name in "wz")
    data = DATA.assign(w=w.astype(dtype or w.dtype), z=z)
    forest = fit_alone("causal", data)
    for target in ("all", "treated"):
        expected = plain["causal"].average_treatment_effect(target).conf_int()
        assert forest.average_treatment_effect(target).conf_int().equals(expected)
    assert f"Treated: w = {labels[1]}. Control: w = {labels[0]}." in str(forest.summary())
    if dtype is None:
        assert fit_alone("instrumental", data).predict().equals(plain["instrumental"].predict())


def test_a_declared_order_against_the_labels_meaning_is_obeyed_with_a_warning(plain):
    w = pd.Categorical(np.where(DATA.w, "no", "yes"), ["yes", "no"])
    with pytest.warns(llf.DataWarning, match="order of the categories alone, 'no' counts as"):
        assert fit_alone("causal", DATA.assign(w=w)).predict().equals(plain["causal"].predict())


@pytest.mark.parametrize("labels", [("A", "B"), ("F", "M"), ("new", "old")])
def test_an_alphabetical_guess_warns(labels):
    with pytest.warns(llf.DataWarning, match=f"'{labels[1]}' counts as treated"):
        fit_alone("causal", DATA.assign(w=DATA.w.map(dict(enumerate(labels)))))


@pytest.mark.parametrize(
    ("coded", "w_hat"), [(DATA.w + 1, 1.4), (DATA.w + 1, 0.4), (2 * DATA.w - 1, -0.2)]
)
def test_a_supplied_mean_may_be_in_the_treatments_own_units(coded, w_hat):
    np.testing.assert_allclose(fit_alone("causal", DATA.assign(w=coded), w_hat=w_hat).w_hat, 0.4)


@pytest.mark.parametrize("family", [name for name in ROLES if name != "probability"])
def test_a_labelled_outcome_is_a_probability(family):
    high = DATA.y > DATA.y.median()
    forest = fit_alone(family, DATA.assign(y=np.where(high, "employed", "unemployed")))
    assert forest.predict().equals(fit_alone(family, DATA.assign(y=high)).predict())
    assert "The outcome is 1 if y = employed" in str(forest.summary())


def test_a_missing_code_is_not_an_arm():
    with pytest.raises(llf.DataError, match="looks like a missing value"):
        fit_alone("causal", DATA.assign(w=DATA.w.map({0: "", 1: "yes"})))


def test_three_values_are_a_dose_and_it_is_said():
    data = DATA.assign(w=DATA.w + DATA.z)
    with pytest.warns(llf.DataWarning, match="0, 1, 2, and is taken as a dose"):
        forest = fit_alone("causal", data)
    assert "not separate arms" in " ".join(str(forest.summary()).split())
    assert fit_alone("causal", data, treatment="I(w)").predict().equals(forest.predict())


def test_roles_may_be_expressions():
    data = DATA.assign(
        dose=(DATA.w * DATA.weight).where(DATA.index > 9), arm=np.where(DATA.z, "A", "B")
    )
    data = data[["y", "age", "income", "dose", "arm", "weight", "firm"]]
    roles = {"treatment": "dose > 0", "instrument": "arm == 'A'", "sample_weights": "1 / weight"}
    forest = fit_alone("instrumental", data, "y ~ .", clusters=["firm"], **roles)
    by_hand = DATA.assign(weight=1 / DATA.weight)[10:]
    expected = fit_alone(
        "instrumental", by_hand, "y ~ age + income", sample_weights="weight", clusters="firm"
    )
    pd.testing.assert_series_equal(forest.predict(), expected.predict(), check_index_type=False)
    assert "Treated: dose > 0 = True" in str(forest.summary())
    with pytest.raises(llf.DataError, match="source of the treatment and also a covariate"):
        fit_alone("causal", data, "y ~ age + dose", treatment="dose > 0")
