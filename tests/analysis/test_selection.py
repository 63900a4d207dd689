"""Reports along something that the outcome, the treatment or the forest's own rule determines."""

import numpy as np
import pandas as pd
import pytest
from samples import ROLES, TRIAL, fit_alone, fit_did, noise, panel, trial

import llforest as llf
from llforest.storage.archive import read_archive

DATA = trial(800).assign(
    dose=lambda d: np.exp(0.3 * d.x1 + 0.5 * noise(800, 1)),
    z=lambda d: d.w ^ (noise(800, 2) > 1),
    mediator=lambda d: 2 * d.w + noise(800, 3),
    female=noise(800, 4) > 0,
    unrelated=noise(800, 5),
)


@pytest.mark.parametrize(
    "report",
    [
        lambda f: f.cate_table("dose"),
        lambda f: f.cate_curve("np.log(dose)"),
        lambda f: f.best_linear_projection("x1 + dose"),
        lambda f: f.average_treatment_effect(subset="dose > 1"),
        lambda f: f.rank_average_treatment_effect(-DATA.dose),
        lambda f: f.cate_table((DATA.dose + 0.1 * DATA.unrelated).rename("reported")),
    ],
)
@pytest.mark.parametrize("formula", [TRIAL, TRIAL + " | female"])
def test_reports_by_the_dose(report, formula):
    forest = fit_alone("causal", DATA, formula, treatment="dose", clusters=False)
    with pytest.warns(llf.DataWarning, match="goes closely with, 'dose'"):
        assert "goes closely with" in " ".join(str(report(forest).summary()).split())


@pytest.mark.parametrize(
    ("family", "by", "named"),
    [
        ("causal", "mediator", "w"),
        ("instrumental", "z", "z"),
        ("lm", "z", "[wz]"),
        ("causal", "w", "w"),
    ],
)
def test_projections_on_what_the_assignment_determines(family, by, named):
    forest = fit_alone(family, DATA, TRIAL)
    with pytest.warns(llf.DataWarning, match=f"goes closely with, '{named}'"):
        forest.best_linear_projection(by)
    for innocent in ("female", "unrelated", "x1 + x2 > 0"):
        assert forest.cate_table(innocent).params.notna().all()


def test_rows_that_a_policy_tree_picked():
    forest = fit_alone("causal", DATA.assign(y=noise(800, 6)), TRIAL)
    picked = forest.policy_tree(depth=2).predict(DATA) == 1
    for report in (
        lambda: forest.average_treatment_effect(subset=picked.to_numpy()),
        lambda: forest.average_treatment_effect(subset=~picked & (DATA.x3 > -0.5)),
        lambda: forest.cate_table(picked.map({True: "treat", False: "leave"})),
        lambda: forest.potential_outcome_means(subset=np.flatnonzero(picked)),
    ):
        with pytest.warns(llf.DataWarning, match="policy tree that these same rows chose"):
            report()
    for innocent in ("x1 > 0", "x2 > 1.5", "(x1 > 0) & (x3 < 0)"):
        assert forest.average_treatment_effect(subset=innocent).nobs == DATA.eval(innocent).sum()


def test_a_policy_tree_leaves_the_forest_as_it_was_and_its_warning_survives_saving(tmp_path):
    forest = fit_alone("causal", DATA.assign(y=noise(800, 6)), TRIAL)
    forest.save(tmp_path / "before")
    picked = forest.policy_tree(depth=2).predict() == 1
    forest.save(tmp_path / "after")
    np.testing.assert_equal(*(read_archive(tmp_path / name) for name in ("before", "after")))
    for subset in (picked, picked.to_numpy()):
        with pytest.warns(llf.DataWarning, match="policy tree that these same rows chose"):
            llf.load(tmp_path / "before").average_treatment_effect(subset=subset)


def test_a_group_that_a_tree_also_chose_may_still_be_asked_for():
    forest = fit_alone(
        "causal", DATA.assign(y=DATA.y - 3 * DATA.w * DATA.female), "y ~ x1 + female"
    )
    tree = forest.policy_tree(depth=1)
    assert forest.average_treatment_effect(subset=~DATA.female).nobs == (tree.predict() == 1).sum()
    with pytest.warns(llf.DataWarning, match="policy tree"):
        forest.average_treatment_effect(subset=tree.predict() == 1)


COPIES = {
    "cents": (100 * DATA.y).round(),
    "levels": np.exp(DATA.y).astype("float32").mask(DATA.x3 > 1),
    "rank": DATA.y.rank(ascending=False),
    "bracket": pd.qcut(DATA.y, 3).astype(str),
}


@pytest.mark.parametrize("kind", COPIES)
@pytest.mark.parametrize("as_control", [False, True])
def test_a_covariate_that_is_the_outcome(kind, as_control):
    formula, controls = (TRIAL, ["twin"]) if as_control else (TRIAL + " + twin", None)
    with pytest.warns(llf.DataWarning, match="covariate 'twin.* appears to be the outcome"):
        fit_alone("causal", DATA.assign(twin=COPIES[kind]), formula, controls=controls)


@pytest.mark.parametrize("family", [each for each in ROLES if each != "probability"])
def test_each_family_finds_it_but_not_a_close_predictor(family):
    with pytest.warns(llf.DataWarning, match="appears to be the outcome"):
        fit_alone(family, DATA.assign(twin=np.exp(DATA.y)), "y ~ x1 + twin")
    close = DATA.assign(twin=DATA.y + 0.01 * DATA.unrelated)
    assert fit_alone(family, close, "y ~ x1 + twin").nobs == len(DATA)


def test_a_panels_baseline_outcome_is_a_fair_covariate():
    data = panel().assign(before=lambda d: d.y)
    assert fit_did(data, "y ~ before").nobs == len(data)


@pytest.mark.parametrize(
    ("family", "roles"),
    [
        ("causal", {"treatment": "y"}),
        ("causal", {"treatment": "y > 0"}),
        ("instrumental", {"instrument": "y"}),
        ("multi_arm_causal", {"treatment": "pd.qcut(y, 3)"}),
    ],
)
def test_a_role_that_names_the_outcome(family, roles):
    with pytest.raises(llf.DataError, match="'y' is the outcome and also"):
        fit_alone(family, DATA, "np.exp(y) ~ x1", **roles)


def test_a_treatment_with_the_outcomes_values():
    with pytest.warns(llf.DataWarning, match="Its effect is then arithmetic"):
        llf.causal_forest(DATA[["x1"]], DATA.y, DATA.y > 1, num_trees=80, seed=1)
