"""The examples, and the code in the docs, run."""

import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from llforest.api import fit
from llforest.global_fit import members

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
    for page in PAGES
}


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Scripts run in this process, since a new one would spend much of its time on imports."""

    def printed(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        # Real data draw cautions, which are errors only in the other tests.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield printed
    plt.close("all")


@pytest.fixture
def run_quickly(run, monkeypatch):
    """Where a test asks only that a script runs to its end, a small fit shows that too."""
    checked = fit.checked
    monkeypatch.setattr(members, "MEMBER_ROWS", 300)
    monkeypatch.setattr(fit, "checked", lambda options: checked({"num_trees": 100, **options}))
    return run


@pytest.mark.parametrize(
    ("name", "prints"),
    [
        ("wages", "Held-out mean squared error"),
        ("pensions", "Joint test of equal effects"),
        ("participation", "First stage"),
        ("wage_quantiles", "90/10"),
        ("recidivism", "Concordance"),
        ("close_elections", "Average RD effect by bandwidth"),
        ("smoking_dose", "cigs = 10 against 0"),
        ("injury_benefits", "Without covariates   0.191 0.069"),
    ],
)
def test_an_example_runs(name, prints, run_quickly):
    assert prints in run_quickly(ROOT / "examples" / f"{name}.py")


def row(printed, label):
    """The numbers on the first line that starts with a label."""
    return [float(cell) for cell in re.search(rf"\n{label} +(.*)", printed)[1].split()]


def test_cards_study_agrees_with_the_textbook_estimators(run):
    printed = run(ROOT / "examples" / "college_proximity.py")
    assert row(printed, "2SLS") == pytest.approx([0.132, 0.054], abs=0.001)
    assert row(printed, "ATO")[0] == pytest.approx(0.132, abs=0.054)
    [weighting] = row(printed, "logit weighting")
    assert row(printed, "compliers")[0] == pytest.approx(weighting, abs=0.03)
    assert max(map(abs, row(printed, "CATE"))) < 1 and "locally weak" in printed


def test_the_family_size_study_agrees_with_two_stage_least_squares(run_quickly):
    printed = run_quickly(ROOT / "examples" / "family_size.py")
    [textbook], (estimate, error, *_) = row(printed, "2SLS"), row(printed, "ATO")
    assert abs(estimate - textbook) < error / 4 and "over-identification" in printed


def test_the_training_study_leads_with_the_experiments_answer(run, tmp_path):
    printed = run(ROOT / "examples" / "job_training.py")
    estimate, error = row(printed, "ATT")[:2]
    assert abs(estimate - 1794) < error and "\nATE " not in printed
    assert (tmp_path / "overlap.png").exists()


def test_the_class_size_study_agrees_with_least_squares(run):
    printed = run(ROOT / "examples" / "class_size.py")
    for arm in ("aide", "small"):
        estimate, error = row(printed, f"OLS {arm}")
        found = row(printed, f"{arm} - regular")
        assert abs(found[0] - estimate) < error / 2 and found[1] == pytest.approx(error, rel=0.1)


def test_the_panel_study_agrees_with_least_squares(run_quickly, tmp_path):
    printed = run_quickly(ROOT / "examples" / "marriage_premium.py")
    [ols] = row(printed, "OLS with person and year dummies")
    assert row(printed, "ATE")[:2] == pytest.approx([ols, 0.023], abs=0.01)
    assert "no pre-trends" in printed and (tmp_path / "event_study.png").exists()


def test_the_wage_table_compiles(run_quickly, tmp_path):
    run_quickly(ROOT / "examples" / "wage_table.py")
    assert re.search(r"OLS\s+&\s+Forest", (tmp_path / "wage_table.tex").read_text())
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "wage_table.tex"], cwd=tmp_path, check=True)


def test_the_welfare_example_runs_on_a_simulated_survey(run, tmp_path, capsys):
    rng, script = np.random.default_rng(0), ROOT / "examples" / "welfare.py"
    names = ["age", "polviews", "income", "educ", "marital", "sex"]
    survey = pd.DataFrame(rng.integers(1, 5, (600, 6)), columns=names)
    survey["D"] = rng.integers(0, 2, 600)
    survey["Y"] = 1 - survey["D"]
    survey.to_csv(tmp_path / "survey.csv", sep=";", encoding="utf-16")
    printed = run(script, "survey.csv", "--runs", "2")
    assert re.search(r"\nATE +1 ", printed) and "subsample size" in printed
    survey.assign(D=survey["D"] + 1).to_csv(tmp_path / "survey.csv")
    with pytest.raises(SystemExit, match=r"^1$"):
        run(script, "survey.csv")
    assert "D must be 0 or 1" in capsys.readouterr().err


@pytest.mark.parametrize("page", [name for name, code in CODE.items() if code])
def test_the_code_in_the_docs_runs(page, run_quickly, tmp_path):
    (tmp_path / "page.py").write_text(CODE[page], "utf-8")
    run_quickly(tmp_path / "page.py")
