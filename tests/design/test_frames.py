"""Data as people have it gives the clean frame's result, or a message that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import fit_alone, workers
from scipy import sparse

import llforest as llf

DATA = workers()
ROWS = {"clusters": "firm", "sample_weights": "weight"}


@pytest.fixture(scope="module")
def clean():
    return fit_alone("causal", DATA, **ROWS)


def through_stata(data):
    file = io.BytesIO()
    labels = {"region": {3: "east", 1: "north", 2: "west"}}
    coded = data.assign(region=data.region.map({"east": 3, "north": 1, "west": 2}))
    coded.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(age=d.age.map(Decimal)),
    "small integers": lambda d: d.astype({"age": "int8", "union": "uint8"}),
    "ordered and unused levels": lambda d: d.astype(
        {"region": pd.CategoricalDtype(["west", "moon", "north", "east"], ordered=True)}
    ),
    "stata labels": through_stata,
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "lazy polars enum": lambda d: pl.LazyFrame(d.to_dict("list")).cast(
        {"region": pl.Enum(["west", "north", "east"])}
    ),
    "sparse columns": lambda d: d.astype({"age": pd.SparseDtype(int, 30)}),
    "dict": lambda d: d.to_dict("list"),
    "reordered and extra columns": lambda d: d.iloc[:, ::-1].assign(note=[[1]] * len(d)),
    "duplicate index": lambda d: d.set_axis(d.firm),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "multi-level index": lambda d: d.set_axis(pd.MultiIndex.from_frame(d[["region", "age"]])),
    "text clusters": lambda d: d.assign(firm="f" + d.firm.astype(str)),
    "long integer clusters": lambda d: d.assign(firm=d.firm + 2**60),
    "dates": lambda d: d.assign(age=pd.Timestamp("1970-01-01") + pd.to_timedelta(d.age, "D")),
    "zoned dates": lambda d: d.assign(
        age=pd.to_datetime(d.age, unit="D", utc=True).dt.tz_convert("Asia/Tokyo")
    ),
    "date objects": lambda d: d.assign(age=pd.to_datetime(d.age, unit="D").dt.date),
    "durations": lambda d: d.assign(age=pd.to_timedelta(d.age, "D")),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(clean, form):
    data = FORMS[form](DATA)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    fitted = fit_alone("causal", data, **ROWS)
    if (region := fitted._state.problem.data.table["region"]).is_ordered:
        assert form in ("ordered and unused levels", "stata labels", "lazy polars enum")
        in_order = pd.CategoricalDtype(region.levels, ordered=True)
        clean = fit_alone("causal", DATA.astype({"region": in_order}), **ROWS)
    assert np.array_equal(fitted.predict(), clean.predict())
    assert np.array_equal(fitted.predict(data), clean.predict(DATA))
    if before is not None:
        assert fitted.predict().index.equals(data.index)
        pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("form", ["nullable", "arrow", "objects", "polars", "duplicate index"])
def test_missing_values_in_each_form(family, form):
    data = DATA.astype({"union": object})
    for k, name in enumerate(["y", "weight", "firm", "income", "region", "union"]):
        data[name] = data[name].where(data.index % 50 != k, None)
    formed = FORMS[form](
        data.astype(object).where(data.notna(), None) if form == "polars" else data
    )
    fitted = fit_alone(family, formed, **ROWS)
    expected = fit_alone(family, data.dropna(subset=["y", "weight", "firm"]), **ROWS)
    assert fitted.nobs == 282
    assert np.array_equal(fitted.predict(), expected.predict())
    assert np.isfinite(fitted.predict(formed)).all(axis=None)
    assert "Rows dropped:,18" in fitted.summary().as_csv()


def test_missing_drop_and_raise():
    data = DATA.assign(income=DATA.income.where(DATA.index >= 10))
    dropped = fit_alone("regression", data, missing="drop")
    assert dropped.predict().equals(fit_alone("regression", data[10:]).predict())
    with pytest.warns(llf.DataWarning, match="'income'"):
        assert list(dropped.predict(data[8:12]).isna()) == [True, True, False, False]
    with pytest.raises(ValueError, match="'income' is missing in 10 rows"):
        fit_alone("regression", data, missing="raise")
    with pytest.raises(ValueError, match="missing values in 'income'"):
        fit_alone("regression", DATA, missing="raise").predict(data)


def test_sparse_read_only_and_masked_arrays():
    x, y = DATA[["age", "income"]].to_numpy(), DATA.y.to_numpy()
    frozen = np.asfortranarray(x)
    frozen.flags.writeable = False
    options = {"num_trees": 60, "seed": 1}
    expected = llf.ll_regression_forest(x, y, **options).predict(x)
    for form in (sparse.csr_matrix(x), sparse.coo_array(x), frozen, x.tolist()):
        assert llf.ll_regression_forest(form, y[:, None], **options).predict(form).equals(expected)
    masked = np.ma.masked_greater(x, 50)
    found, filled = (
        llf.regression_forest(v, y, **options) for v in (masked, masked.filled(np.nan))
    )
    assert found.predict().equals(filled.predict())


def test_changing_the_frame_later_changes_nothing():
    data = DATA.copy()
    fitted = fit_alone("causal", data)
    data.loc[:, ["income", "y", "weight"]] = 0.0
    expected = fit_alone("causal", DATA)
    assert fitted.cate_table("weight").params.equals(expected.cate_table("weight").params)
    assert fitted.predict(DATA).equals(expected.predict(DATA))


def test_a_series_is_matched_by_label_or_refused():
    data = DATA.set_axis([f"row {i}" for i in DATA.index])
    shuffled = data.w.sample(frac=1, random_state=0)
    assert (
        fit_alone("causal", data, treatment=shuffled)
        .predict()
        .equals(fit_alone("causal", data).predict())
    )
    for frame, series in ((data, DATA.w), (DATA.sample(frac=1, random_state=0), DATA.w)):
        with pytest.raises(ValueError, match="treatment is a Series whose index differs"):
            fit_alone("causal", frame, treatment=series)


def test_names_with_spaces_accents_and_dots():
    data = DATA.rename(
        columns={"age": "âge.ans", "income": "net income", "y": "y (log)", "region": "C"}
    )
    expected = fit_alone(
        "regression", DATA, "y ~ np.log(age) + np.sqrt(income) + C(region)"
    ).predict()
    formula = "`y (log)` ~ np.log(âge.ans) + np.sqrt(`net income`) + C(C)"
    assert fit_alone("regression", data, formula).predict().equals(expected)
    dotted = fit_alone("causal", data[["âge.ans", "net income", "w", "y (log)"]], "`y (log)` ~ .")
    assert list(dotted.variable_importance().index) == ["âge.ans", "net income"]


def test_transforms_interactions_and_the_callers_names():
    def halve(values):
        return values / 2

    knot = 30  # noqa: F841
    formula = "np.exp(y) ~ halve(age) + np.maximum(age, knot) + center(income) + age:region"
    fitted = llf.ll_regression_forest(formula, DATA, num_trees=60, seed=1)
    x = np.column_stack(
        [
            halve(DATA.age),
            np.maximum(DATA.age, 30),
            DATA.income - DATA.income.mean(),
            pd.get_dummies(DATA.region).mul(DATA.age, axis=0),
        ]
    )
    expected = llf.ll_regression_forest(x, np.exp(DATA.y), num_trees=60, seed=1)
    np.testing.assert_allclose(fitted.predict(DATA[:3]), expected.predict(x[:3]))


def test_transforms_keep_missing_values_missing():
    data = DATA.assign(income=DATA.income.where(DATA.index > 0))
    formula = "y ~ scale(income) + I(income > 20) + bs(income, df=4) + I(income.fillna(0))"
    x = fit_alone("regression", data, formula)._state.forest.sample.x
    assert np.isnan(x[0, :-1]).all() and x[0, -1] == 0 and np.isfinite(x[1:]).all()


def test_an_ordered_category_compares_in_its_own_order():
    data = DATA.astype({"region": pd.CategoricalDtype(["west", "east", "north"], ordered=True)})
    fitted = fit_alone("regression", data, "y ~ age + I(region >= 'east')")
    assert np.array_equal(fitted._state.forest.sample.x[:, 1], DATA.region != "west")
    assert fitted.predict(DATA).equals(fitted.predict(data))


def test_a_transform_that_reads_other_rows_warns_on_new_data():
    with pytest.warns(llf.DataWarning, match="depends on the other rows"):
        fit_alone("regression", DATA, "y ~ I(age - age.mean())").predict(DATA[:5])


def test_new_data_of_one_row_or_none(family):
    fitted = fit_alone(family, DATA)
    expected = fitted.predict(DATA).to_numpy()[:1]
    for row in (DATA[:1], DATA.iloc[0], DATA.iloc[0].to_dict(), [DATA.iloc[0].to_dict()]):
        assert np.array_equal(fitted.predict(row), expected)
    assert len(fitted.predict(DATA[:0])) == 0
    assert fitted.get_forest_weights(DATA[:0]).shape == (0, 300)
    if family != "quantile":
        assert fitted.get_prediction(DATA[:0]).summary_frame().shape == (0, 4 * expected.size)


@pytest.mark.parametrize("term", ["region", "C(region)"])
def test_an_unseen_level_counts_as_missing(term):
    fitted, new = (
        fit_alone("regression", DATA, f"y ~ age + {term}"),
        DATA[:5].assign(region="South"),
    )
    with pytest.warns(llf.DataWarning, match="unseen in training: 'South'"):
        assert fitted.predict(new).equals(fitted.predict(new.assign(region=None)))
    with pytest.raises(ValueError, match="unseen"):
        fit_alone("regression", DATA, f"y ~ age + {term}", missing="raise").predict(new)


@pytest.mark.parametrize(
    ("new", "says"),
    [
        (DATA.rename(columns={"income": "Income"}), "no column 'income'. Did you mean 'Income'"),
        (DATA.assign(age=DATA.age.astype(str)), "'age' holds numbers stored as text"),
        (DATA.assign(income=np.inf), "'income' is infinite"),
        (DATA.assign(union=2), "'union' was boolean"),
        (DATA.to_numpy(), "must be a data frame"),
    ],
)
def test_bad_new_data_names_the_column(clean, new, says):
    with pytest.raises(ValueError, match=says):
        clean.predict(new)


def with_first(column, value):
    return column.astype(object).where(DATA.index > 0, value)


@pytest.mark.parametrize("name", ["age", "y"])
@pytest.mark.parametrize(
    "values",
    [
        DATA.age.map("{},5".format),
        DATA.age.map("$1,{}0".format),
        DATA.age.map("{}%".format),
        with_first(DATA.age.astype(str), "."),
        with_first((DATA.age // 20).astype(str), "n/a"),
        with_first(DATA.age, "n/a"),
        with_first(DATA.age, "89 or older").astype("category"),
    ],
)
def test_numbers_read_as_text_are_refused(name, values):
    with pytest.raises(ValueError, match=f"'{name}' (holds numbers stored as text|mixes numbers)"):
        fit_alone("regression", DATA.assign(**{name: values}))


@pytest.mark.parametrize(
    ("data", "formula", "says"),
    [
        (DATA.assign(id=[f"p{i}" for i in DATA.index]), "y ~ .", "'id' .* looks like an ID"),
        (DATA.assign(day=DATA.age.map("1/2/19{}".format)), "y ~ day", "'day' holds dates"),
        (
            DATA.assign(region=with_first(DATA.region, "West ")),
            "y ~ region",
            "only by case or spaces",
        ),
        (DATA, "y ~ np.log(age - 18)", r"'np.log\(age - 18\)' is infinite"),
        (DATA, "np.log(w) ~ age", r"'np.log\(w\)' is infinite"),
        (DATA, "y ~ np.sqrt(age - 30)", "undefined"),
        (
            DATA.assign(income=with_first(DATA.income, -np.inf)),
            "y ~ income",
            "'income' is infinite",
        ),
        (DATA, "y ~ agee", "Did you mean 'age'"),
        (DATA, "y ~ np.log(incme)", "Did you mean 'income'"),
        (DATA, "y ~ age +* income", "cannot be parsed"),
        (DATA, "y ~ age | firm", "several parts"),
        (DATA, "age + income", "needs an outcome"),
        (DATA, "y ~ 1", "no covariates"),
        (DATA, "y ~ y + age", "outcome and also a covariate"),
        (DATA, "region ~ age", "must be numeric"),
        (DATA[:3], "y ~ age", "at least 4"),
        (DATA[:0], "y ~ age", "at least 4"),
        (pd.concat([DATA, DATA.age], axis=1), "y ~ age", "2 columns named 'age'"),
    ],
)
def test_bad_data_names_the_cause(data, formula, says):
    with pytest.raises(ValueError, match=says):
        fit_alone("regression", data, formula)


def test_many_levels_need_not_be_declared():
    data = workers(600).assign(town=[f"t{i % 120}" for i in range(600)])
    bare = fit_alone("regression", data, "y ~ age + town")
    assert bare.predict().equals(fit_alone("regression", data, "y ~ age + C(town)").predict())
