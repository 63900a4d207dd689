import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import PAPER, TRIAL, fit, noise, rmse, workers
from scipy.special import softmax

import llforest as llf

ARMS, CONTRASTS = ["a", "b", "c"], ["b - a", "c - a"]


def three_arms(n, seed=0, tilt=0.5):
    """Confounded arms. Arm b's effect is 1 + x1, and arm c's is -x2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["x1", "x2", "x3"])
    data[ARMS] = softmax(tilt * np.column_stack([0 * data.x1, data.x1, -data.x2]), axis=1)
    arm = (rng.random((n, 1)) > data[ARMS].cumsum(axis=1).to_numpy()[:, :2]).sum(axis=1)
    data["b - a"], data["c - a"] = 1 + data.x1, -data.x2
    gain = (arm == 1) * data["b - a"] + (arm == 2) * data["c - a"]
    return data.assign(w=np.array(ARMS)[arm], y=data.x1 + data.x2 + gain + rng.normal(size=n))


DATA = three_arms(900)


def forest_on(data=DATA, **options):
    return fit("multi_arm_causal", data, TRIAL, **{"treatment": "w", **options})


@pytest.fixture(scope="module")
def large():
    data = three_arms(6000, 1)
    return forest_on(data, num_trees=200), data


def everything(forest):
    tables = [forest.average_treatment_effect(t) for t in ("all", "treated", "control", "overlap")]
    tables += [forest.cate_table("region"), forest.cate_table(), forest.test_calibration()]
    tables += [forest.best_linear_projection("age"), forest.rank_average_treatment_effect("age")]
    parts = [table.summary_frame() for table in tables]
    parts += [forest.get_prediction().summary_frame(), forest.get_scores()]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize(
    "options", [{}, PAPER | {"clusters": "firm", "sample_weights": "weight"}, {"w_hat": 0.45}]
)
def test_two_arms_are_the_causal_forest(options):
    data = workers(600)
    causal, arms = (fit(f, data, treatment="w", **options) for f in ("causal", "multi_arm_causal"))
    assert list(arms.predict()) == ["1 - 0"]
    assert np.array_equal(arms.predict()["1 - 0"], causal.predict())
    np.testing.assert_allclose(everything(arms), everything(causal), 1e-10)


def test_another_baseline_moves_the_default_far_less_than_its_standard_errors():
    """The global fit's terms are contrasts with the baseline, so its search can end elsewhere."""
    first, last = forest_on(), forest_on(baseline="c")
    moved = np.abs(last.predict()["a - c"] + first.predict()["c - a"])
    errors = np.asarray(first.get_prediction().se_mean)[:, 1]
    assert moved.mean() < errors.mean() / 4
    before, after = (each.average_treatment_effect() for each in (first, last))
    assert abs(after.params.iloc[0] + before.params.iloc[1]) < before.bse.iloc[1] / 4


@pytest.mark.parametrize("options", [{"global_fit": False}, PAPER | {"enable_ll_split": True}])
def test_another_baseline_only_relabels_the_forest(options):
    first, last = forest_on(**options), forest_on(baseline="c", **options)
    assert list(first.predict()) == CONTRASTS and list(last.predict()) == ["a - c", "b - c"]
    relabel = np.array([[0, -1], [1, -1]])
    np.testing.assert_allclose(last.predict(), first.predict() @ relabel.T, atol=1e-8)
    for target in ("all", "overlap"):
        before, after = (each.average_treatment_effect(target) for each in (first, last))
        np.testing.assert_allclose(after.params, relabel @ before.params, 1e-7)
        np.testing.assert_allclose(after.cov_params(), relabel @ before.cov_params() @ relabel.T)
        test = before.t_test("b - a = c - a")
        assert (test.effect.item(), test.sd.item()) == pytest.approx(
            (after.params["b - c"], after.bse["b - c"])
        )


def test_scores_are_augmented_inverse_propensity_weighting():
    forest = forest_on()
    gains = forest.predict().set_axis(["b", "c"], axis=1).assign(a=0.0)[ARMS]
    means = gains.add(forest.y_hat - (gains * forest.w_hat).sum(axis=1), axis=0)
    potential = means + pd.get_dummies(DATA.w) / forest.w_hat * means.rsub(DATA.y, axis=0)
    expected = potential[["b", "c"]].sub(potential["a"], axis=0)
    np.testing.assert_allclose(forest.get_scores(), expected, atol=1e-10)
    average = forest.average_treatment_effect()
    np.testing.assert_allclose(average.cov_params(), expected.cov() / len(DATA))
    np.testing.assert_allclose(forest.w_hat.sum(axis=1), 1)


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_each_target_has_its_own_population(large, target):
    forest, data = large
    harmonic = 1 / (1 / data[ARMS]).sum(axis=1)
    average = forest.average_treatment_effect(target)
    for arm, contrast in zip("bc", CONTRASTS, strict=True):
        weights = {"all": None, "treated": data[arm], "control": data.a, "overlap": harmonic}
        truth = np.average(data[contrast], weights=weights[target])
        assert abs(average.params[contrast] - truth) < 3 * average.bse[contrast] < 0.16


def test_each_analysis_is_by_contrast(large):
    forest, data = large
    assert rmse(forest.predict(), data[CONTRASTS]) < 0.2
    plain = llf.probability_forest("w ~ x1 + x2 + x3", data, num_trees=200, seed=1).predict()
    assert rmse(forest.w_hat, data[ARMS]) < rmse(plain, data[ARMS])
    projection = forest.best_linear_projection("x1 + x2")
    assert (np.abs(projection.params - [1, 1, 0, 0, 0, -1]) < 3 * projection.bse).all()
    table = forest.cate_table("x1", 4).summary_frame()
    assert table.loc["b - a", "estimate"].is_monotonic_increasing
    assert np.ptp(table.loc["c - a", "estimate"]) < 0.4
    rate = forest.rank_average_treatment_effect("x1").tvalues
    assert rate["b - a:AUTOC"] > 10 and abs(rate["c - a:AUTOC"]) < 3
    own = forest.cate_table(groups=2).params.to_numpy().reshape(2, 2)
    np.testing.assert_allclose(own, [[0, 2], [-1, 1]], atol=0.25)
    np.testing.assert_allclose(forest.test_calibration().params, 1, atol=0.6)
    np.testing.assert_allclose(forest.get_margeff().params, [1, 0, 0, 0, -1, 0], atol=0.2)
    curves = forest.partial_dependence("x1", grid=[-1, 1])["mean"]
    np.testing.assert_allclose(curves, [[0, 0], [2, 0]], atol=0.2)


def test_an_experiment_agrees_with_interacted_least_squares():
    data = three_arms(2000, tilt=0)
    average = forest_on(data, w_hat=1 / 3).average_treatment_effect()
    ols = smf.ols("y ~ w * (center(x1) + center(x2))", data).fit()
    np.testing.assert_allclose(average.params, ols.params[1:3], atol=0.05)
    # The efficiency bound: unit noise in two arms of a third each, and the effects' variance.
    np.testing.assert_allclose(average.bse, np.sqrt((3 + 3 + 4 / 3) / 2000), 0.15)


def test_levels_keep_a_categoricals_order_and_numbers_are_arms():
    ordered = DATA.assign(w=pd.Categorical(DATA.w, ["c", "a", "b"]))
    assert list(forest_on(ordered).predict()) == ["a - c", "b - c"]
    codes = DATA.w.map({"a": 10, "b": 2, "c": 1}).to_numpy()
    x = DATA[["x1", "x2", "x3"]].to_numpy()
    numbered = llf.multi_arm_causal_forest(x, DATA.y, codes, baseline=np.int64(10), num_trees=80)
    assert list(numbered.predict(x[:2])) == ["1 - 10", "2 - 10"]
    assert numbered.average_treatment_effect().t_test("2 - 10 = 1 - 10").tvalue > 3


def test_supplied_propensities_are_matched_by_name_or_by_order():
    shuffled = DATA[["c", "a", "b"]]
    for w_hat in (shuffled, dict(shuffled), ["c", "a", "b"], DATA[ARMS].to_numpy()):
        np.testing.assert_allclose(forest_on(w_hat=w_hat, global_fit=False).w_hat, DATA[ARMS])
    even = forest_on(three_arms(300, tilt=0), w_hat={"b": 0.33, "a": 0.33, "c": 0.33}).w_hat
    np.testing.assert_allclose(even, 1 / 3)
    with pytest.warns(
        llf.DataWarning, match="far better in another order|not the probability"
    ) as said:
        forest_on(w_hat=shuffled.to_numpy())
    assert len(said) == 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"baseline": "d"}, "baseline must be one of the arms"),
        (DATA, {"w_hat": 0.5}, "each of the 3 arms"),
        (DATA, {"w_hat": ["b", "c"]}, "the baseline included"),
        (DATA, {"w_hat": [0.5, 0.5, 0.5]}, "rows sum to"),
        (DATA, {"w_hat": {"a": 0.3, "b": 0.3, "d": 0.4}}, "Name one column after each arm"),
        (DATA, {"w_hat": pd.get_dummies(DATA.w)}, "not dummies"),
        (DATA, {"treatment": "b"}, "too many arms.*ll_causal_forest"),
        (DATA, {"treatment": ["b", "c"]}, "one factor"),
        (DATA, {"sample_weights": 1.0 * (DATA.w != "c")}, r"'c' \(0 rows\)"),
        (DATA.assign(w=DATA.w.mask(DATA.index < 2, "d")), {}, r"too few .* 'd' \(2 rows\)"),
        (DATA.assign(w=DATA.w.mask(DATA.index < 9, "A")), {}, "differ only by case"),
        (DATA.assign(w=DATA.w.mask(DATA.index < 9, "NA")), {}, "looks like a missing value"),
        (DATA.assign(w="a"), {}, "at least two arms"),
        (DATA.assign(x3=DATA.w == "c"), {}, "'w = c' is also the covariate"),
    ],
)
def test_bad_arms_are_refused(data, options, message):
    with pytest.raises((llf.DataError, llf.OptionError), match=message):
        forest_on(data, **options)


def test_rare_and_empty_arms_warn():
    with pytest.warns(llf.DataWarning, match=r"rare arms: 'd' \(25 rows\)"):
        warnings.simplefilter("ignore", llf.NoEstimateWarning)
        forest_on(DATA.assign(w=DATA.w.mask(DATA.index < 25, "d")))
    declared = DATA.assign(w=pd.Categorical(DATA.w, [*ARMS, "d"]))
    lost = DATA.assign(w=DATA.w.mask(DATA.index < 25, "d"), y=DATA.y.mask(DATA.index < 25))
    for data in (declared, lost):
        with pytest.warns(llf.DataWarning, match="no usable row at 'd'"):
            assert list(forest_on(data, global_fit=False).predict()) == CONTRASTS


def test_overlap_is_checked_for_each_arm():
    data = three_arms(3000, tilt=0).query("w != 'c' or x3 > 0")
    forest = forest_on(data)
    with pytest.warns(llf.OverlapWarning) as caught:
        forest.average_treatment_effect()
    [message] = [str(each.message) for each in caught]
    assert "'c - a'" in message and "P(w = c) is below" in message and "w = a" not in message
    assert "weighted by overlap" in str(forest.summary())
    for target in ("treated", "overlap"):
        average = forest.average_treatment_effect(target)
        assert (np.abs(average.params - [1, 0]) < 3 * average.bse).all()
    with pytest.warns((llf.OverlapWarning, llf.NoEstimateWarning)) as caught:
        table = forest.cate_table("x3 > 0").params
    assert list(table.isna()) == [False, False, True, False]
    assert any("no row where 'w' is 'c'" in str(each.message) for each in caught)


def test_arms_that_never_meet_have_no_overlap_average_either():
    forest = forest_on(DATA.assign(w=np.digitize(DATA.x1 + 0.1 * noise(900), [-0.7, 0.7])))
    with pytest.warns(llf.OverlapWarning) as said:
        forest.average_treatment_effect("overlap")
    assert "hardly any rows could have been in every arm" in str(said[0].message)
    assert "'2 - 0'. No overlap" in str(said[1].message)
    assert "two arms at a time" in " ".join(str(forest.summary()).split())


def test_a_group_is_small_by_the_rows_of_the_contrasts_own_arms():
    data = DATA.assign(group=np.where(DATA.groupby("w").cumcount() < 6, "few", DATA.x3 > 0))
    assert "Small groups borrow" in str(forest_on(data).cate_table("group").summary())


def test_the_causal_forest_points_here():
    with pytest.raises(llf.DataError, match="ll_multi_arm_causal_forest"):
        fit("causal", DATA, TRIAL)


def test_plots_show_each_contrast(large):
    forest = large[0]
    for ax in (
        forest.plot_partial_dependence("x1"),
        forest.plot_calibration(),
        forest.plot_toc("x1"),
    ):
        assert [text.get_text() for text in ax.get_legend().get_texts()] == CONTRASTS
    assert len(forest.plot_overlap().get_legend().get_texts()) == 3
    assert len(forest.plot_cate("x1", 3).get_yticks()) == 6
