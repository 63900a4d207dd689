import re
from pathlib import Path

import pytest
from samples import RECORDED, WORKERS, fit, fit_alone, fit_did, panel, workers
from sklearn.linear_model import LogisticRegression

import llforest as llf
from llforest.reporting.references import REFERENCES

DATA = workers(400)


def paragraph(forest):
    return str(forest.describe_method()).split("\n")[0]


def test_every_family_is_described_and_cites_what_its_bibtex_holds(family, tmp_path):
    forest = fit(family, DATA, seed=17)
    method = forest.describe_method()
    for part in (
        "400 rows",
        "80 honest trees",
        "seed is 17",
        llf.__version__,
        "Athey et al., 2019",
    ):
        assert part in paragraph(forest)
    cited = ",".join(re.findall(r"\\citep\{(.*?)\}", method.as_latex())).split(",")
    assert set(cited) == set(re.findall(r"@\w+\{(\w+),", method.as_bibtex()))
    assert str(method).count("\n") == 2 + len(set(cited)) and str(method).isascii()
    assert ("doubly robust" in str(method)) == hasattr(forest, "get_scores")
    forest.save(tmp_path / "forest")
    assert str(llf.load(tmp_path / "forest").describe_method()) == str(method)


def test_only_what_was_run_is_described():
    default, plain = (
        fit("causal", DATA),
        llf.causal_forest(WORKERS, DATA, treatment="w", num_trees=50),
    )
    for share in default._state.blend.shares:
        assert f"({share:.0%})" in paragraph(default)
    for part in ("weighted mean", "logit", "winsorised", "chose", "Friedberg"):
        assert part in paragraph(default) and part not in paragraph(plain)
    given = fit(
        "causal", DATA, linear_correction_variables=["age"], ll_lambda=0.5, enable_ll_split=False
    )
    assert "on age, with a ridge penalty of 0.5" in paragraph(given)
    assert "lasso" not in paragraph(given) and "chose" not in paragraph(given)


def test_the_users_nuisances_and_rows_are_described(tmp_path):
    data = DATA.assign(y=DATA.y.where(DATA.index > 6))
    options = {"clusters": "firm", "sample_weights": "weight", "controls": "union"}
    learnt = LogisticRegression(max_iter=1000)
    fit_alone("causal", data, "y ~ age", w_hat=learnt, y_hat=5.9, **options).save(
        tmp_path / "forest"
    )
    text = paragraph(llf.load(tmp_path / "forest"))
    parts = ["mean was supplied", "LogisticRegression, cross-fitted on 5", "7 with missing values"]
    for part in (*parts, "40 clusters of firm", "weighted by weight", "adjust for union"):
        assert part in text


@pytest.mark.parametrize(
    ("forest", "parts"),
    [
        (
            lambda: fit_did(panel(), "y ~ x"),
            ["parallel trends", "not-yet-treated", "clustered by id"],
        ),
        (
            lambda: fit("causal", DATA, "y ~ 1 | firm"),
            ["Fixed effects for firm", "within regression"],
        ),
        (lambda: fit_alone("instrumental", DATA), ["instrument, z,", "compliers"]),
        (lambda: fit_alone("causal", DATA, "y ~ age", treatment="income"), ["more unit of income"]),
    ],
)
def test_each_design_states_its_own_assumption(forest, parts):
    text = paragraph(forest())
    assert all(part in text for part in parts)


def test_a_forest_from_an_earlier_format_claims_nothing_newer():
    text = paragraph(llf.load(RECORDED / "saved" / "ba1dd4e" / "causal-global.llf"))
    assert "a constant (" in text and "logit" not in text and "winsorised" not in text


def test_users_text_stays_text_in_latex():
    name = r"a_1 & 5% \input{x}"
    forest = fit_alone("regression", DATA.assign(**{name: DATA.age}), f"y ~ `{name}`")
    assert r"a\_1 \& 5\% \textbackslash{}input\{x\}" in forest.describe_method().as_latex()


def test_every_reference_is_in_the_manuals_bibliography():
    manual = (Path(__file__).parents[2] / "docs" / "method.md").read_text("utf-8")
    for each in REFERENCES.values():
        if each.journal:
            assert each.as_text().replace(each.journal, f"*{each.journal}*")[:-1] in manual
