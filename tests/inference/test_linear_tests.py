"""Joint tests do not depend on units, and test every restriction."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from causaldata import castle
from samples import TRIAL, fit_alone, fit_did, noise, trial
from scipy import stats

import llforest as llf
from llforest.inference.linear_tests import sup_t_test
from llforest.inference.uncertainty import SamplingDistribution

DATA = trial(600, effect=lambda d: d.x1).assign(site=np.arange(600) % 6)


@pytest.fixture(scope="module")
def forest():
    return fit_alone("causal", DATA, TRIAL)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_wald_statistic_is_the_textbooks_in_any_units(forest, unit):
    plain = forest.best_linear_projection("x1 + x2")
    gaps = plain.params.to_numpy()[1:] - [0.5, 0]
    expected = gaps @ np.linalg.solve(plain.cov_params().to_numpy()[1:, 1:], gaps) / 2
    found = forest.best_linear_projection(f"I(x1 * {unit}) + x2")
    rows, values = np.eye(3)[1:], np.array([0.5 / unit, 0])
    assert found.wald_test((rows, values)).statistic == pytest.approx(expected)
    repeated = found.wald_test((rows[[0, 1, 1]] * [[1], [1], [-2]], values[[0, 1, 1]]))
    assert (repeated.statistic, repeated.df_num) == pytest.approx((expected, 2))


def test_restrictions_that_cannot_be_tested_are_refused(forest):
    with pytest.raises(llf.OptionError, match="contradict"):
        forest.best_linear_projection("x1").wald_test("x1 = 0, x1 = 1")
    few = fit_alone("causal", DATA, TRIAL, clusters="site").cate_table("x1", 10)
    with pytest.raises(llf.OptionError, match="too few clusters"):
        few.wald_test(np.eye(10), use_f=False)
    assert few.equality_test.distribution == "sup-t" and few.equality_test.pvalue < 0.05
    assert "sup-t over 10" in str(few.summary())


@pytest.mark.parametrize("t", [1.5, 2.8, 9.0])
def test_sup_t_of_independent_estimates_is_sidaks_and_of_identical_ones_is_one_test(t):
    each, df = 2 * stats.t.sf(t, 12), np.full(5, 12.0)
    apart = SamplingDistribution(np.array([t, 0, 0, 0, 0]), np.eye(5), 100, df)
    assert sup_t_test(apart, np.eye(5), False).pvalue == pytest.approx(1 - (1 - each) ** 5, 0.05)
    if t < 5:
        alike = SamplingDistribution(np.full(5, t), np.ones((5, 5)), 100, df)
        assert sup_t_test(alike, np.eye(5), False).pvalue == pytest.approx(each, 0.06)


STATES = castle.load_pandas().data.assign(w=lambda d: d.post > 0, id=lambda d: d.sid)
SINCE = STATES.year - STATES.id.map(STATES[STATES.w].groupby("id").year.min())


def weighted_study(outcome, **options):
    forest = fit_did(STATES.assign(y=outcome), time="year", sample_weights="popwt")
    return forest.event_study(**options)


@pytest.mark.parametrize("lead", [-6, -4, -2])
def test_the_pre_trend_test_has_power_against_each_lead(lead):
    test = weighted_study(STATES.l_homicide + (lead == SINCE), window=(-6, 3)).pre_trend_test
    assert test.pvalue < 0.01 and test.df_num == 5


def test_the_pre_trend_test_keeps_its_size():
    draws = (weighted_study(noise(len(STATES), seed), window=(-9, 3)) for seed in range(40))
    assert sum(each.pre_trend_test.pvalue < 0.05 for each in draws) <= 5


def test_the_plot_is_scaled_to_what_is_known():
    with pytest.warns(llf.NoEstimateWarning):
        ax = weighted_study(STATES.l_homicide).plot()
    lines = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert np.ptp(ax.get_ylim()) < 2 and lines["no standard error"] == [-10, 4]
    assert lines["interval runs off the plot"] == [-8]
    plt.close(ax.figure)
