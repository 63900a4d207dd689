"""The docstrings' examples run, and the static types catch mistakes."""

import doctest
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import llforest as llf

SCRIPT = """
import pandas as pd
import llforest as llf

data = pd.DataFrame()
fit = llf.ll_multi_arm_causal_forest("y ~ x", data, treatment="w", num_trees=100)
fit.average_treatment_effect().conf_int(0.1)
llf.ll_regression_forest("y ~ x", data, num_tree=100)  # wrong
llf.ll_causal_forest("y ~ x", data, treatment="w", honesty="yes")  # wrong
llf.regression_forest("y ~ x", data, ll_lambda=0.1)  # wrong
llf.ll_probability_forest("y ~ x", data).average_treatment_effect()  # wrong
"""


@pytest.mark.parametrize("name", [name for name in llf.__all__ if name.endswith("_forest")])
def test_each_fitting_function_has_a_reference_and_a_working_example(name):
    text = getattr(llf, name).__doc__
    assert "\nNotes\n" in text and "\nReferences\n" in text
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, "", 0))
    assert result.attempted > 3 and not result.failed


@pytest.mark.skipif(importlib.util.find_spec("mypy") is None, reason="needs mypy")
def test_mypy_flags_the_wrong_calls_and_no_others(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", str(tmp_path / "script.py")]
    root = Path(__file__).parents[2]
    lines = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout.splitlines()
    flagged = {
        int(line.split(": error:")[0].rsplit(":")[-1]) for line in lines if ": error:" in line
    }
    assert flagged == {k + 1 for k, line in enumerate(SCRIPT.split("\n")) if "# wrong" in line}
