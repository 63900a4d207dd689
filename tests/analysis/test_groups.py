import numpy as np
import pandas as pd
import pytest
from samples import fit, workers

import llforest as llf

DATA = workers(1200).assign(
    hh_id=np.arange(1200) % 15 * 7,
    long=np.arange(1200) % 3 + 2**60,
    tenure=np.arange(1200) % 20,
    close=1 + np.arange(1200) % 3 * 1e-9,
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(1200) % 300, "D"),
)


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA)


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_each_row_is_the_targets_average_in_the_subset(forest, target):
    table = forest.cate_table("region", target_sample=target, subset="age > 30").conf_int()
    for k, region in enumerate(["east", "north", "west"]):
        alone = forest.average_treatment_effect(target, (DATA.age > 30) & (DATA.region == region))
        np.testing.assert_allclose(table.iloc[k], alone.conf_int().iloc[0])


def test_bin_edges_cut_as_pandas_does_and_lose_no_row(forest):
    table = forest.cate_table("age", [18, 30, 50, np.inf]).summary_frame()
    bins = pd.cut(DATA.age, [18, 30, 50, np.inf], include_lowest=True)
    np.testing.assert_allclose(
        table.estimate, forest.get_scores().groupby(bins, observed=True).mean()
    )
    assert list(table.index) == ["[18, 30]", "(30, 50]", "(50, inf]"]
    inner = forest.cate_table("age", [30, 50]).summary_frame().n
    assert dict(inner) == {
        "<= 30": (DATA.age <= 30).sum(),
        "(30, 50]": DATA.age.between(31, 50).sum(),
        "> 50": (DATA.age > 50).sum(),
    }


def test_edges_with_several_columns_and_with_dates(forest):
    plain = forest.cate_table(["union", "age"], [40]).params
    assert plain.equals(forest.cate_table(["union", "age"], {"age": [40]}).params)
    assert list(plain.index[:2]) == ["union[False]:age[<= 40]", "union[False]:age[> 40]"]
    assert list(forest.cate_table("day", ["2020-01-31"]).summary_frame().n) == [124, 1076]


@pytest.mark.parametrize(
    ("by", "groups", "says"),
    [
        ("age", [50, 30], "increasing order"),
        ("age", [], "increasing order"),
        ("region", [1, 2], "holds labels"),
        (None, [1, 2], "need a column"),
        (["age", "income"], [30], "which column"),
        ("age", {"aeg": 3}, "Did you mean 'age'"),
        ("age", 1, "whole number"),
    ],
)
def test_bad_bins_name_the_cause(forest, by, groups, says):
    with pytest.raises(llf.OptionError, match=says):
        forest.cate_table(by, groups)


@pytest.mark.parametrize(
    ("by", "column"),
    [("firm", "firm"), ("hh_id", "hh_id"), ("long", "long"), ("C(tenure)", "tenure")],
)
def test_identifiers_are_never_binned(forest, by, column):
    table = forest.cate_table(by).summary_frame()
    assert dict(table.n) == dict(DATA[column].value_counts())


def test_a_column_that_the_formula_declares_categorical_is_not_binned(forest):
    assert len(fit("causal", DATA, "y ~ age + C(tenure)").cate_table("tenure").params) == 20
    assert 'by="C(tenure)"' in str(forest.cate_table("tenure").summary())


@pytest.mark.parametrize(
    "by",
    [
        "close",
        "long",
        pd.Categorical([1, "1", 2] * 400),
        pd.Categorical(["a b", "a  b", "c"] * 400),
        pd.Categorical(["(missing)", None, "c"] * 400),
    ],
)
def test_distinct_groups_never_print_alike(forest, by):
    table = forest.cate_table(by)
    assert len({row[0] for row in table.summary().tables[0].cells[1:]}) == 3
    assert table.params.index.is_unique
