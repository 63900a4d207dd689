import csv
import io
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from samples import EFFECTS, WORKERS, fit, workers
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import llforest as llf

DATA = workers(600)
NASTY = r"=<b>a_1 & 5% \x {$#^~}[, y"


@pytest.fixture(scope="module")
def causal():
    return fit("causal", DATA)


@pytest.fixture(scope="module")
def nasty_reports():
    data = DATA.assign(**{NASTY: DATA.age}, group=DATA.region.replace("west", "[" + NASTY))
    fitted = llf.ll_causal_forest(
        data[[NASTY, "income"]], data.y.rename(NASTY), data.w.rename(NASTY), num_trees=60, seed=1
    )
    return [
        fitted.summary(),
        fitted.cate_table(data.group).summary(),
        fitted.get_margeff().summary(),
    ]


def test_a_summary_reports_the_fit(family):
    fitted = fit(family, DATA.assign(y=DATA.y.where(DATA.index > 4)))
    summary = fitted.summary()
    assert isinstance(summary, Summary)
    for part in ("observations:,595", "dropped:,5", "Uncorrected", "ll_lambda", "\nincome,"):
        assert part in summary.as_csv()
    if family in ("causal", "instrumental"):
        assert f"{fitted.average_treatment_effect().params.iloc[0]:.4g}" in str(summary)
        assert all(part in str(summary) for part in ("constant effect", "CATE", "Overlap"))


def test_the_summary_gives_the_plain_forests_error():
    plain = llf.regression_forest(WORKERS, DATA, num_trees=80, seed=1)
    summary = fit("regression", DATA, enable_ll_split=False).summary().as_csv()
    assert f"Uncorrected RMSE:,{np.sqrt((plain.resid**2).mean()):.5g}" in summary


def test_users_text_stays_text_in_html_and_csv(nasty_reports):
    for report in nasty_reports:
        assert "<b>" not in report.as_html() and "&lt;b&gt;" in report.as_html()
        cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
        assert any(NASTY in cell for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)
        assert r"a\_1 \& 5\% \textbackslash{}x" in report.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(nasty_reports, tmp_path):
    body = "\n\n".join(report.as_latex() for report in nasty_reports)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{body}\n\\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)


def test_estimates_behave_like_a_statsmodels_result(causal):
    found = causal.best_linear_projection("age + region")
    expected = smf.ols("s ~ region + age", DATA.assign(s=causal.get_scores())).fit(
        cov_type="HC3", use_t=True
    )
    names = found.params.index
    np.testing.assert_allclose(found.conf_int(0.1), expected.conf_int(0.1).loc[names])
    np.testing.assert_allclose(found.cov_params(), expected.cov_params().loc[names, names])
    np.testing.assert_allclose(found.pvalues, expected.pvalues[names])
    assert found.t_test("age = 0.02").pvalue == pytest.approx(expected.t_test("age = 0.02").pvalue)
    both = "region[T.north] = 0, region[T.west] = 0"
    assert found.wald_test(both).pvalue == pytest.approx(
        expected.wald_test(both, scalar=True).pvalue
    )


def test_estimates_sit_beside_ols(causal):
    ols, effects = smf.ols(WORKERS, DATA).fit(), fit("regression", DATA).get_margeff()
    models = [
        ols,
        effects,
        causal.cate_table(["region", "union"]),
        causal.average_treatment_effect(),
    ]
    table = summary_col(models).tables[0]
    assert table.loc["region[T.west]"].iloc[1].startswith(f"{effects.params['region[T.west]']:.4f}")
    assert f"{effects.params['age']:.3f}" in ETable(models).make(type="tex")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("partial_dependence", ["income"]),
        ("partial_dependence", ["region"]),
        ("calibration", []),
        ("split_frequencies", []),
        ("importance", []),
        ("tuning", []),
        ("cate", [["region", "union"]]),
        ("toc", [["age", "income"]]),
        ("overlap", []),
    ],
)
def test_plots_draw_on_the_given_axes(causal, name, arguments):
    figure, ax = plt.subplots()
    assert getattr(causal, f"plot_{name}")(*arguments, ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data() and ax.get_title()
    plt.close(figure)


def test_a_curve_plots_the_partial_dependence(causal):
    ax = causal.plot_partial_dependence("age")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), causal.partial_dependence("age")["mean"])
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("family", "treatment", "term"),
    [
        ("causal", "w", "w"),
        ("causal", "flag", "flag"),
        ("causal", "offer", "offer"),
        ("causal", "income", "income"),
        ("multi_arm_causal", "region", "region"),
        ("multi_arm_causal", "arm", "C(arm)"),
    ],
)
def test_an_average_effect_lands_on_the_treatments_row(family, treatment, term):
    data = DATA.assign(flag=DATA.w == 1, offer=np.where(DATA.w, "yes", "no"), arm=DATA.w + DATA.z)
    effect = fit(family, data, "y ~ age", treatment=treatment).average_treatment_effect()
    ols = smf.ols(f"y ~ {term}", data).fit()
    row, value = ols.params.index[-1], effect.params.iloc[-1]
    assert summary_col([ols, effect]).tables[0].loc[row].iloc[1] == f"{value:.4f}"
    table = ETable([effect, ols]).df.loc["coef"]
    assert len(table) == len(ols.params) and table.iloc[:, 0].str.contains(f"{value:.3f}").any()
    if family == "causal":
        assert list(effect.params.index) == ["ATE"] and effect.t_test("ATE = 0").effect == value


@pytest.mark.parametrize("family", ["causal", "multi_arm_causal"])
def test_a_studys_results_plot_and_keep_the_users_text(family):
    data = DATA.assign(**{NASTY: DATA.age}, arm=DATA.w + DATA.z * (family != "causal"))
    fitted = fit(family, data, f"y ~ `{NASTY}` + region", treatment="arm")
    for found in (
        fitted.balance_table(),
        fitted.sensitivity(benchmark=[NASTY]),
        fitted.cate_curve(NASTY),
        fitted.describe_groups(groups=2),
        fitted.policy_tree(cost=1, variables=[NASTY]),
    ):
        figure, ax = plt.subplots()
        assert found.plot(ax=ax) is ax and ax.has_data() and ax.get_title()
        figure.canvas.draw()
        plt.close(figure)
        summary = found.summary()
        assert (
            "&lt;b&gt;" in summary.as_html() and "<b>" not in summary.as_html() + summary.as_latex()
        )


def test_summaries_print_on_a_console_that_knows_only_ascii(family):
    forest = fit(family, workers())
    tables = [forest.summary(), forest.tuning_output.summary()]
    if family in EFFECTS:
        tables += [
            forest.average_treatment_effect().summary(),
            forest.cate_table("union").summary(),
        ]
    assert all(str(table).isascii() for table in tables)
