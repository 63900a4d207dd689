"""What the outcome would be in each arm."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.analysis.averages import check_rows
from llforest.analysis.findings import ByValue, Findings
from llforest.analysis.selection import Selector
from llforest.design.coding import Arms
from llforest.errors import OptionError
from llforest.families.parts.few_rows import missing_variance
from llforest.inference.averages import weighted_mean
from llforest.inference.uncertainty import combine


def required_arms(selector: Selector, method: str) -> Arms:
    """Return the arms, if the scores say what any row would gain from each."""
    arms, reason = selector.equation.arms(selector.data), None
    if arms is None:
        reason = "a treatment with arms, not a dose or several regressors"
    elif not selector.scores[0].conditioning.has_propensities:
        reason = "propensities, and fixed effects leave none"
    elif "all" not in selector.scores[0].targets:
        reason = "effects on everyone, and this forest gives them only for the treated"
    if arms is None or reason:
        raise OptionError(f"{method}() needs {reason}.")
    return arms


def arm_gains(selector: Selector, arms: Arms) -> tuple[Floats, Floats]:
    """Return each arm's scores over the baseline's as rows x arms, and their factors on noise."""
    scores, noise = np.zeros((2, len(selector.data.index), len(arms.labels)))
    for arm, own in zip(arms.others, selector.scores, strict=True):
        scores[:, arm], noise[:, arm] = own.values, own.debiasing
    return scores, noise


def baseline_scores(selector: Selector) -> tuple[Floats, Floats]:
    """Return the scores for the mean outcome in the baseline arm, and their factors on noise."""
    problem, first = selector.state.problem, selector.scores[0]
    expected = selector.equation.expected_treatments(selector.data, problem.nuisances["w_hat"])
    fitted = problem.nuisances["y_hat"] - (selector.state.out_of_bag * expected).sum(axis=1)
    # Each effect's score has this weight, with a minus sign, on the baseline's rows.
    noise = np.maximum(-first.inverse_weight, 0)
    return fitted + noise * first.residual, noise


def outcome_means(selector: Selector, subset: Any) -> Findings:
    """Estimate the mean outcome if all were in each arm."""
    problem, arms = selector.state.problem, required_arms(selector, "potential_outcome_means")
    if not selector.equation.is_unconfounded:
        raise OptionError(
            "potential_outcome_means() needs a treatment that is as good as random given the "
            "covariates. An instrument identifies effects, and not these levels."
        )
    rows, notes = selector.subset(subset)
    notes += check_rows(selector, rows, "all", "The selected rows")
    units = problem.units.take(rows)
    scores, noise = (
        (level[:, None] + gain)[rows].T
        for level, gain in zip(baseline_scores(selector), arm_gains(selector, arms), strict=True)
    )
    parts = [weighted_mean(own, units, factor) for own, factor in zip(scores, noise, strict=True)]
    outcome, received = selector.scores[0].outcome, problem.effects.treatment_values(problem.data)
    arm_of = np.where(received.any(axis=1), received @ arms.others, arms.baseline)[rows]
    for arm, part in enumerate(parts):
        own = arm_of == arm
        unseen = missing_variance(outcome, outcome[rows[own]], part.noise[own])
        parts[arm] = replace(part, unseen_variance=unseen)
    return ByValue.of(
        selector.state,
        combine(parts, units),
        pd.Index(arms.labels, name=arms.name),
        "Potential outcome means",
        ["Each is the mean outcome if all rows were in that arm.", *notes],
        bounds=problem.base.bounds,
    )
