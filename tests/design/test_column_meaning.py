"""A column means what it meant in the user's frame, in every role and expression."""

import datetime
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import fit_did, panel, trial

import llforest as llf

N = 240
DATA = trial(N)
SIZES = ["small", "medium", "large", "huge"]
TOWNS = ["Zürich", "Genève", "Bern"]
ZONES = ["Asia/Tokyo", "America/Los_Angeles", "Europe/Berlin"]


def causal(data, formula="y ~ x1", **options):
    return llf.causal_forest(
        formula, data, **{"treatment": "w", "num_trees": 60, "seed": 1, **options}
    )


def effect(forest, **options):
    found = forest.average_treatment_effect(**options)
    return found.params.iloc[0], found.bse.iloc[0], found.nobs


def apart(text):
    return unicodedata.normalize("NFD", text)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(ZONES), st.permutations(SIZES))
def test_pandas_polars_and_arrow_give_the_same_fit_and_subsets(seed, zone, sizes):
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return [None if rng.random() < 0.04 else value for value in values]

    plain = {name: DATA[name].tolist() for name in ("x1", "w", "y")}
    plain["town"] = with_gaps(rng.choice(TOWNS, N).tolist())
    firms = with_gaps([2**60 + int(k) for k in rng.integers(0, 30, N)])
    size = with_gaps(rng.choice(sizes[1:], N).tolist())
    days = pd.Series(pd.to_datetime(rng.choice(["2019-12-31 23:00", "2020-01-01 00:00"], N)))
    days = days.dt.tz_localize(zone)
    frame = pd.DataFrame(plain).assign(
        firm=pd.array(firms, "Int64"), size=pd.Categorical(size, sizes, ordered=True), day=days
    )
    codes = pa.array([v and sizes.index(v) for v in size], pa.int8())
    table = pa.table(
        plain
        | {
            "firm": pa.array(firms, pa.int64()),
            "size": pa.DictionaryArray.from_arrays(codes, pa.array(sizes), ordered=True),
            "day": pa.array(days),
        }
    )
    polars = pl.from_arrow(table.drop(["size"])).with_columns(
        size=pl.Series(size, dtype=pl.Enum(sizes))
    )
    subsets = {
        "day.dt.year == 2020": days.dt.year == 2020,
        f"size.notna() & (size > {sizes[1]!r})": frame["size"] > sizes[1],
        f"size.notna() & size.ge({sizes[2]!r})": frame["size"] >= sizes[2],
        "size.notna() & (size.cat.codes == 2)": frame["size"] == sizes[2],
        "town.fillna('') == 'Genève'": frame.town == "Genève",
        f"firm.notna() & (firm > {2**60 + 12})": (frame.firm > 2**60 + 12).fillna(False),
    }
    formula = "y ~ x1 + size + town + I(day.dt.year) | firm"
    first = causal(frame, formula)
    expected = [effect(first, subset=mask.to_numpy(bool)) for mask in subsets.values()]
    for data in (frame, table, polars, table.to_pandas(types_mapper=pd.ArrowDtype)):
        forest = causal(data, formula)
        assert np.array_equal(forest.predict(data), first.predict(frame))
        assert [effect(forest, subset=text) for text in subsets] == expected
        by_size = forest.cate_table(data["size"], subset="size.notna()").summary_frame()
        assert list(by_size.index) == sizes[1:]
        assert effect(causal(data, clusters=data["firm"])) == effect(causal(frame, clusters="firm"))


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", "dateutil/Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=9))]
)
def test_zoned_times_keep_their_wall_time(zone, tmp_path):
    naive = DATA.assign(t=pd.date_range("2020-01-01", periods=4).repeat(N // 4))
    try:
        zoned = naive.assign(t=naive.t.dt.tz_localize(zone))
    except AttributeError:
        pytest.skip("This pandas cannot itself use the zone that dateutil finds here.")
    formula = "y ~ x1 + I(t.dt.day)"
    causal(zoned, formula).save(tmp_path / "zoned")
    forest, expected = llf.load(tmp_path / "zoned", trust=True), causal(naive, formula)
    for new in (zoned, naive, zoned.assign(t=zoned.t.dt.tz_convert("UTC"))):
        assert forest.predict(new).equals(expected.predict(naive))
    assert effect(forest, subset="t >= '2020-01-03'") == effect(expected, subset=naive.t.dt.day > 2)
    found, wanted = (f.cate_table("t", groups=["2020-01-02"]).params for f in (forest, expected))
    assert found.equals(wanted)
    with pytest.warns(llf.DataWarning, match="had none in training"):
        expected.predict(zoned)


@pytest.mark.parametrize("spell", [apart, lambda town: town])
def test_accents_match_however_they_are_stored(spell):
    towns = pd.Series(TOWNS * (N // 3))
    data, formula = DATA.assign(town=towns), "y ~ x1 + town + I(town == 'Zürich')"
    expected = causal(data, formula)
    mixed = towns.where(towns.index % 2 == 0, towns.map(apart))
    chosen = [spell("Genève")]  # noqa: F841
    for column in (towns.map(apart), mixed):
        forest = causal(DATA.assign(town=column), spell(formula))
        assert forest.predict(data).equals(expected.predict(data))
        for subset in (spell("town == 'Genève'"), "town.isin(chosen)"):
            assert forest.average_treatment_effect(subset=subset).nobs == N // 3
    absorbed = [
        causal(DATA.assign(town=c), "y ~ x1 | town", clusters=False) for c in (mixed, towns)
    ]
    assert effect(absorbed[0]) == effect(absorbed[1])


def test_a_columns_name_matches_however_its_accents_are_stored():
    data = DATA.assign(**{apart("âge"): DATA.x2})
    forest = causal(data, apart("y ~ np.abs(âge)"))
    assert forest.predict(DATA.assign(âge=DATA.x2)).equals(forest.predict(data))


GROUPS = pd.Series(np.arange(N) % 40)


@pytest.mark.parametrize("role", ["clusters", "fixed_effects"])
@pytest.mark.parametrize("marker", [".a", "<NA>", "nan", "None", "NA", "  "])
def test_a_marker_of_missing_labels_is_no_group(role, marker):
    data = DATA.assign(g=("f" + GROUPS.astype(str)).mask(GROUPS < 5, marker))
    expected = effect(causal(data.assign(g=data.g.mask(GROUPS < 5)), **{role: "g"}))
    for given_as in ("g", "I(g.str[:5])", "C(g)", data.g.astype("category")):
        with pytest.warns(llf.DataWarning, match="in 30 rows, which count as missing"):
            assert effect(causal(data, **{role: given_as})) == expected


def test_a_marker_of_missing_units_is_no_unit():
    data = panel(60).astype({"id": str})
    with pytest.warns(llf.DataWarning, match="count as missing"):
        forest = fit_did(data.assign(id=data.id.mask(data.id.isin(["0", "1"]), ".")))
    assert effect(forest) == effect(fit_did(data[10:]))


def test_namibia_is_a_country():
    countries = np.array([a + b for a in "NMLK" for b in "ABCDE"])
    assert causal(DATA, clusters=countries[GROUPS % 20]).nobs == N


@pytest.mark.parametrize(
    ("ids", "said"),
    [
        (GROUPS.mask(GROUPS < 5, -99), "value -99"),
        (GROUPS.mask(GROUPS < 5, -1), "value -1"),
        (GROUPS.mask(GROUPS < 5, 9999), "value 9999"),
        (GROUPS * 100.0 + 2**60, "round to the same value"),
        ((GROUPS + 20_000_000).astype("float32"), "round to the same value"),
    ],
)
def test_numbers_that_merge_groups_are_reported(ids, said):
    with pytest.warns(llf.DataWarning, match=said):
        causal(DATA, clusters=ids)


def test_long_ids_stay_apart_as_decimals_and_in_expressions():
    data = DATA.assign(long=2**61 + GROUPS, decimal=[Decimal(10**20 + int(g)) for g in GROUPS])
    expected = effect(causal(data, fixed_effects=GROUPS))
    for given_as in ("decimal", "I(long + 1)"):
        assert effect(causal(data, fixed_effects=given_as)) == pytest.approx(expected)
