"""Tables say what they hold."""

import pytest
from causaldata import nsw_mixtape
from maketables import ETable
from samples import fit, fit_did, panel, workers
from statsmodels.formula.api import ols
from statsmodels.iolib.summary2 import summary_col

DATA = workers(600)


@pytest.mark.parametrize(
    ("family", "names"),
    [
        ("causal", {"all": "ATE", "treated": "ATT"}),
        ("multi_arm_causal", {"all": "ATE", "overlap": "ATO"}),
        ("instrumental", {"all": "mean of tau(X)", "compliers": "compliers"}),
    ],
)
def test_exported_tables_name_each_columns_average(family, names):
    forest, wanted = fit(family, DATA), list(names.values())
    effects = [forest.average_treatment_effect(target) for target in names]
    assert list(summary_col(effects).tables[0]) == [f"y ({name})" for name in wanted]
    assert list(summary_col(effects, model_names=["a", "b"]).tables[0].loc["Average"]) == wanted
    assert [column[:2] for column in ETable(effects).df] == [("y", name) for name in wanted]


def test_an_instruments_balance_is_not_the_treatments():
    balance = fit("instrumental", DATA).balance_table()
    assert "mean if z = 1" in str(balance) and "treated" not in str(balance).lower()
    found = balance.summary_frame().loc["age", "treated_mean"]
    assert found == pytest.approx(DATA.age[DATA.z == 1].mean())


def test_a_panels_observations_are_its_rows():
    data = panel()
    forest = fit_did(data)
    tables = (
        forest.average_treatment_effect(),
        forest.event_study(window=(0, 1)),
        forest.cohort_effects(),
    )
    assert {each.nobs for each in tables} == {len(data)}
    assert forest.average_treatment_effect(subset="kind == 'a'").nobs == (data.kind == "a").sum()


def test_a_benchmark_is_at_least_as_strong_as_in_a_regression():
    data, others = nsw_mixtape.load_pandas().data, "age + black + marr + re75"
    forest = fit("causal", data, f"re78 ~ {others} + nodegree", treatment="treat")
    found = forest.sensitivity(benchmark="nodegree").summary_frame().loc["nodegree"]
    linear = ols(f"treat ~ {others} + nodegree", data).fit()
    assert found.cf_d >= 0.8 * linear.tvalues["nodegree"] ** 2 / linear.df_resid > 0.01
    assert found.bound_lower < found.estimate < found.bound_upper
