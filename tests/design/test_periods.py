"""A panel gives the same event study however its periods are spelt."""

import numpy as np
import pandas as pd
import pytest
from samples import fit_did, panel

import llforest as llf
from llforest.design.columns import read_column
from llforest.design.periods import read_periods

N = 9
QUARTERS = pd.period_range("2014Q3", periods=N, freq="Q")
MONTHS = pd.period_range("2019-08", periods=N, freq="M")
CENTURY = pd.period_range("1999-08", periods=N, freq="M")
WEEKS = pd.date_range("2021-11-29", periods=N, freq="7D")
SPELLINGS = {
    "years": 1990 + np.arange(N),
    "decades": 1900 + 10 * np.arange(N),
    "rounded fractions": (2015 + np.arange(N) / 12).round(2),
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyq": QUARTERS.year % 100 * 10 + QUARTERS.quarter,
    "yyyy0q": QUARTERS.year * 100 + QUARTERS.quarter,
    "yyyy.q": QUARTERS.year + QUARTERS.quarter / 10,
    "yyyy.q in single precision": np.float32(QUARTERS.year + QUARTERS.quarter / 10),
    "last month of a quarter": QUARTERS.year * 100 + QUARTERS.month,
    "yyyyh": [20101 + k // 2 * 10 + k % 2 for k in range(N)],
    "three terms a year": [20101 + k // 3 * 10 + k % 3 for k in range(N + 3)],
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yymm": MONTHS.year % 100 * 100 + MONTHS.month,
    "yyyy.mm": MONTHS.year + MONTHS.month / 100,
    "yyyymmdd": MONTHS.strftime("%Y%m%d").astype(int),
    "yyyyww": [year * 100 + week for year, week, _ in map(pd.Timestamp.isocalendar, WEEKS)],
    "seconds since 1970": (MONTHS.to_timestamp() - pd.Timestamp(0)).total_seconds(),
    "2014Q3": QUARTERS.astype(str),
    "Q3 2014": QUARTERS.strftime("Q%q %Y"),
    "14q3": QUARTERS.strftime("%yq%q"),
    "99m8": [f"{month.year % 100:02}m{month.month}" for month in CENTURY],
    "2019m8": [f"{month.year}m{month.month}" for month in MONTHS],
    "2019.8 as text": [f"{month.year}.{month.month}" for month in MONTHS],
    "08/2019": MONTHS.strftime("%m/%Y"),
    "Aug 2019": MONTHS.strftime("%b %Y"),
    "31aug2019": MONTHS.strftime("%d%b%Y").str.lower(),
    "2019-08-31": MONTHS.strftime("%Y-%m-%d"),
    "201908 as text": MONTHS.strftime("%Y%m"),
    "school years": [f"{year}-{(year + 1) % 100:02}" for year in range(1995, 1995 + N)],
    "negative numbers as text": [str(k - 12) for k in range(N)],
    "waves": [f"wave {k + 6}" for k in range(N)],
    "periods": QUARTERS,
    "ends of months": MONTHS.to_timestamp(how="end").normalize(),
    "interviews in any month": pd.to_datetime([f"{2000 + k}-{3 + 5 * k % 7}-15" for k in range(N)]),
    "days across a change of clocks": pd.date_range("2021-03-24", periods=N, tz="Europe/Berlin"),
    "hours across one": pd.date_range("2021-10-31", periods=N, freq="60min", tz="Europe/Berlin"),
    "twice a week": pd.bdate_range("2024-01-01", periods=N, freq="C", weekmask="Mon Thu"),
    "school months": [
        m for m in pd.date_range("2010-05", "2012-11", freq="MS") if m.month % 12 < 7
    ],
    "durations": pd.to_timedelta(7 * np.arange(N), "D"),
    "ordered words": pd.Categorical(list("ihgfedcba"), list("ihgfedcba"), ordered=True),
}


def steps_of(times):
    """Each time's count of periods, read from shuffled rows."""
    order = np.random.default_rng(0).permutation(len(times))
    periods = read_periods(read_column(times.iloc[order], "t"))
    assert not periods.is_doubtful, periods.note
    return list(periods.steps[periods.of_row][np.argsort(order)])


@pytest.mark.parametrize("name", SPELLINGS)
def test_periods_are_counted_with_any_one_of_them_absent(name):
    times = pd.Series(SPELLINGS[name])
    assert steps_of(times) == list(times.index)
    for absent in times.index[1:-1]:
        assert steps_of(times.drop(absent)) == list(times.index.drop(absent)), absent


def test_categories_that_were_made_after_a_period_was_lost_still_count_it():
    times = pd.Series(QUARTERS.astype(str)).drop(2)
    assert steps_of(times.astype(pd.CategoricalDtype(list(times), True))) == list(times.index)


DATA = panel(90, 7).assign(w=lambda d: 1 * (d.t >= d.start + 1))


def study(data, **options):
    return fit_did(data, **options).event_study().summary_frame()


@pytest.mark.parametrize("name", ["yyq", "Aug 2019", "ordered words", "ends of months"])
def test_the_event_study_is_the_same_with_an_absent_period(name):
    data = DATA[DATA.t != 1]
    spelt = data.assign(t=pd.Series(SPELLINGS[name]).iloc[data.t].set_axis(data.index))
    pd.testing.assert_frame_equal(study(spelt), study(data))
    assert "counts 1 periods in which no unit" in " ".join(str(fit_did(spelt).summary()).split())


def test_anticipation_is_not_spent_on_a_weekend_or_a_holiday():
    days = pd.bdate_range("2024-05-22", periods=8)
    expected = study(DATA, anticipation=1)
    pd.testing.assert_frame_equal(study(DATA.assign(t=days[DATA.t]), anticipation=1), expected)
    with pytest.warns(llf.DataWarning, match="working days.*'2024-05-24'.*To say otherwise"):
        found = study(DATA.assign(t=days.delete(3)[DATA.t]), anticipation=1)
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ([1960, 1970, 1980, 1990, 2000, 2007, 2011], "unevenly spaced.*only its order"),
        ([1980, 1990, 2000, 2001, 2002, 2003, 2004], "counts 18 periods"),
    ],
)
def test_unclear_spacing_is_reported_with_its_remedy(times, said):
    data = DATA.assign(t=np.array(times)[DATA.t])
    with pytest.warns(llf.DataWarning, match=said + ".*counted from 0"):
        forest = fit_did(data)
    assert "To say otherwise" in " ".join(str(forest.event_study().summary()).split())
    pd.testing.assert_frame_equal(study(data, time="t.rank(method='dense') - 1"), study(DATA))


@pytest.mark.parametrize("labels", [["1/2/2015", "2/1/2015", "3/1/2015"], ["Nov", "Dec", "Jan"]])
def test_text_in_no_clear_order_is_refused(labels):
    with pytest.raises(llf.DataError, match="order is not clear"):
        read_periods(read_column(pd.Series(labels), "t"))


@pytest.mark.parametrize("lost", ["y", "weight"])
@pytest.mark.parametrize("whose", ["start == 2", "id % 2 == 0", "id >= 0"])
def test_adoption_is_read_from_rows_that_are_dropped(whose, lost, tmp_path):
    """Without noise, each event time's estimate is its true effect."""
    since = DATA.t - DATA.start - 1
    data = DATA.assign(y=DATA.level + np.sin(DATA.t) + DATA.w * (1 + since), weight=1.0)
    data["w"] = data.w.map({0: "no", 1: "yes"})
    data[lost] = data[lost].mask(data.eval(whose) & (since == 0))
    data["y"] += 1e-6 * np.random.default_rng(0).normal(size=len(data))
    fit_did(data, sample_weights="weight").save(tmp_path / "panel")
    found = llf.load(tmp_path / "panel").event_study().summary_frame()["estimate"]
    assert list(found.index[-3:]) == [1, 2, 3]
    np.testing.assert_allclose(found, np.maximum(0, 1 + found.index), atol=1e-4)


def test_a_period_without_outcomes_is_no_base_period():
    data = DATA.assign(y=DATA.y.mask(DATA.t == 2))
    pd.testing.assert_frame_equal(study(data), study(DATA[DATA.t != 2]))


def test_a_year_may_have_53_weeks():
    assert steps_of(pd.Series([202051, 202052, 202053, 202101, 202103])) == [0, 1, 2, 3, 5]
