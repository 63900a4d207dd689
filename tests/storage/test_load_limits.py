"""A damaged or oversized file is refused before it can take much memory or time."""

import io
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from samples import fit_alone, workers

import llforest as llf
from llforest.engine.resources import Room
from llforest.storage import archive

DATA = workers(200)


@pytest.fixture
def saved(tmp_path):
    fit_alone("regression", DATA, "y ~ I(age) + region", num_trees=40).save(tmp_path / "forest.llf")
    return tmp_path / "forest.llf"


def assert_refused(path, says, **options):
    tracemalloc.start()
    try:
        with pytest.raises(llf.FileFormatError, match=says):
            llf.load(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def rewrite(path, change, method=zipfile.ZIP_DEFLATED, level=1):
    with zipfile.ZipFile(path) as old:
        members = [(name, old.read(name)) for name in old.namelist()]
    with warnings.catch_warnings(), zipfile.ZipFile(path, "w", method, compresslevel=level) as new:
        warnings.simplefilter("ignore")
        for name, content in change(members):
            new.writestr(name, content)


def header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def replacing(name, content):
    return lambda members: (dict(members) | {name: content(dict(members).get(name))}).items()


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda members: [*members, members[1]], "is repeated"),
        (lambda members: members[:-1], "is absent"),
        (replacing("extra", lambda old: b"x"), "nothing uses"),
        (
            replacing("0.npy", lambda old: header((10**11,)) + old[128:]),
            "says 800,000,000,000 bytes",
        ),
        (replacing("0.npy", lambda old: header((5 * 10**6,)) + bytes(4 * 10**7)), "too large"),
        (replacing("forest.json", lambda old: old.replace(b"1.npy", b"0.npy")), "used twice"),
        (replacing("forest.json", lambda old: old + b" " * 10**8), "too large"),
        (replacing("forest.json", lambda old: b"[" * 10**5), "nested too deeply"),
        (
            replacing(
                "forest.json", lambda old: old.replace(b"[0, 200, 1]", b"[0, 99999999999, 1]")
            ),
            "index",
        ),
    ],
)
def test_a_damaged_archive(saved, change, says):
    rewrite(saved, change)
    assert_refused(saved, says)


def test_a_file_that_unpacks_too_far(saved):
    rewrite(saved, replacing("0.npy", lambda old: header((10**7,)) + bytes(8 * 10**7)), level=9)
    assert_refused(saved, "would unpack to")
    rewrite(saved, lambda members: members[:1], zipfile.ZIP_BZIP2)
    assert_refused(saved, "unknown method")


def test_a_forest_larger_than_the_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr("llforest.engine.resources.rooms", lambda: [Room(1000)])
    with pytest.raises(llf.MemoryLimitError, match="Loading"):
        llf.load(saved)


def with_code(path, code):
    document = archive.read_archive(path)
    document["training"]["terms"][0][0] |= {"code": code, "columns": ["age", "region"]}
    document["training"]["names"] = {"big": {"constant": 10**9}}
    archive.write_archive(document, path)
    return path


@pytest.mark.parametrize("trust", [False, True])
@pytest.mark.parametrize(
    "code", ["I(9 ** 9 ** 9)", "I(_c0 + (1 << 10 ** 12))", "I(_c0 * big ** big)"]
)
def test_a_constant_too_large_to_compute(saved, code, trust):
    assert_refused(with_code(saved, code), "too large to compute", trust=trust)


@pytest.mark.parametrize(
    "code",
    [
        *("I('a' * 10 ** 12)", "I([0] * big)", "I(_c1 * big)", "np.multiply(_c1, big)"),
        *("I(abs(9) ** abs(9) ** abs(9))", "I((9 | 9) ** (9 | 9) ** 9)", "np.power(10 ** 30, big)"),
        *("poly(_c0, 10 ** 6)", "bs(_c0, df=big)", "hashed(_c1, levels=big)", "I([_c0, _c0])"),
    ],
)
def test_a_formula_without_a_bound_on_its_cost(saved, code):
    assert_refused(with_code(saved, code), "any amount of time or memory")


def test_an_interaction_wider_than_the_stored_covariates(saved):
    document = archive.read_archive(saved)
    document["training"]["terms"][1] *= 40
    archive.write_archive(document, saved)
    assert_refused(saved, "too many columns")


def test_ordinary_formulas_and_very_regular_data_are_within_the_limits(tmp_path):
    formula = (
        "y ~ I(income / 10 ** 20) + I((region == 'west') * age ** 2) + poly(age, 3) + C(firm) + "
        "bs(age, knots=[30, 40], degree=2) + np.where(age > 40, 'old', 'young') + "
        "hashed(firm, 5) + C(region, contr.treatment('west')) + I(age * 1e+30) + "
        "I(np.log(income) / np.log(2))"
    )
    sparse = np.zeros((60_000, 50))
    for forest in (
        fit_alone("regression", DATA, formula),
        llf.regression_forest(sparse, sparse[:, 0], num_trees=40, sample_fraction=0.001, seed=1),
    ):
        forest.save(tmp_path / "f")
        assert llf.load(tmp_path / "f").predict().equals(forest.predict())
