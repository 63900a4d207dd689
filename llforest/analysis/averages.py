"""Average effects and linear projections, of every output at once."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.analysis.findings import AverageEffects, Findings
from llforest.analysis.missing import usable_rows
from llforest.analysis.scales import Average, as_ratios, wants_ratios
from llforest.analysis.selection import Selector
from llforest.design.coding import is_binary, two_levels
from llforest.design.columns import Level
from llforest.design.regressors import RegressionTerms, regressors
from llforest.design.training import TrainingData
from llforest.engine.sample import UNBOUNDED
from llforest.errors import DataError
from llforest.families.parts.scores import warn_of
from llforest.inference.uncertainty import SamplingDistribution
from llforest.user_code import user_variables

POPULATIONS = {
    "all": "",
    "treated": " on the treated",
    "control": " on the controls",
    "overlap": ", weighted by overlap",
    "compliers": " on compliers",
}


def population_notes(selector: Selector, target: str) -> list[str]:
    """Say what is compared, and in whom."""
    whom = selector.wording.population(selector.scores[0], target)
    return [selector.comparison, *filter(None, [whom, selector.averages.weighting_note(target)])]


def summary_targets(selector: Selector, rows: Ints) -> list[str]:
    """Return the averages that a summary shows: first, the widest that is identified."""
    lead = selector.averages.leading_target(rows) if len(rows) else None
    return [] if lead is None else [lead, *selector.wording.shown_beside.get(lead, [])]


def summary_title(selector: Selector, targets: list[str]) -> str:
    """Return the title of a summary's averages."""
    wording, population = selector.wording, POPULATIONS[targets[0]] if len(targets) == 1 else ""
    plural = "s" if len(targets) * len(selector.outputs) > 1 else ""
    return f"{wording.effect_name}{plural}{population}, {wording.estimator_name}"


def check_rows(selector: Selector, rows: Ints, target: str, who: str) -> list[str]:
    """Raise if some effect cannot be estimated from these rows; warn of and return any cautions."""
    for output in range(len(selector.outputs)):
        if reason := selector.averages.obstacle(output, rows):
            raise DataError(f"{who} have {reason}. Use more rows.")
    return _warn_of_cautions(selector, rows, target)


def _warn_of_cautions(selector: Selector, rows: Ints, target: str) -> list[str]:
    outputs = range(len(selector.outputs))
    return warn_of([each for k in outputs for each in selector.averages.cautions(k, rows, target)])


def all_scores(selector: Selector) -> Floats:
    """Return rows x outputs, and warn of any reason to doubt their mean."""
    rows = usable_rows(selector.state)
    _warn_of_cautions(selector, rows, "all")
    return np.column_stack([scores.values for scores in selector.scores])


def average_effect(
    selector: Selector, target_sample: str, subset: Any, scale: str = "difference"
) -> Findings:
    """Estimate each output's average over a population."""
    outputs, is_ratio = selector.outputs, wants_ratios(selector, scale)
    target = selector.scores[0].checked_target(target_sample)
    rows, notes = selector.subset(subset)
    notes = population_notes(selector, target) + notes
    notes += check_rows(selector, rows, target, "The selected rows")
    notes += [
        note for each in selector.averages.overlaps for note in each.clipping_notes(rows, target)
    ]
    parts = [selector.averages.average(output, target, rows) for output in range(len(outputs))]
    found = average_findings(selector, target, selector.averages.joined(parts, rows), notes)
    effects: list[Average] = [(output, rows, part) for output, part in enumerate(parts)]
    return as_ratios(selector, found, target, rows, effects) if is_ratio else found


def average_findings(
    selector: Selector, target: str, distribution: SamplingDistribution, notes: list[str]
) -> AverageEffects:
    """Label each output's average."""
    wording, outputs = selector.wording, selector.outputs
    return AverageEffects.of(
        selector.state,
        distribution,
        outputs.index if outputs.kind else pd.Index([wording.average_keys[target]]),
        wording.effect_name + ("s" if len(outputs) > 1 else "") + POPULATIONS[target],
        notes,
        bounds=selector.effect_bounds,
        printed_names=wording.printed_names,
        coefficient_names=_table_names(selector),
        average_name=selector.average_name(target),
    )


def _table_names(selector: Selector) -> list[str]:
    """Name each effect as a regression on the same treatment would name its coefficient."""
    equation, data = selector.equation, selector.data.source
    if selector.outputs.kind == "outcome":
        return []
    if (arms := equation.arms(data)) is not None:
        # Against another baseline, the contrasts are not those of a regression.
        return [] if arms.baseline else _coefficient_names(data, arms.name, arms.labels)
    return [
        _coefficient_names(data, each.name, two_levels(each))[0]
        if is_binary(each.values)
        else each.name
        for each in equation.treatments(data)
    ]


def _coefficient_names(data: TrainingData, name: str, labels: tuple[Level, ...]) -> list[str]:
    is_factor = name in data.table and data.table[name].is_factor
    if not (is_factor or any(isinstance(label, str | bool) for label in labels)):
        if len(labels) == 2 and float(labels[1]) - float(labels[0]) == 1:
            return [name]
        name = f"C({name})"
    return [f"{name}[T.{label}]" for label in labels[1:]]


def linear_projection(
    selector: Selector, formula: Any, subset: Any, target_sample: str
) -> Findings:
    """Estimate the linear function of some columns that is closest to each output."""
    data = selector.data
    target = selector.scores[0].checked_target(target_sample, ("all", "overlap", "compliers"))
    rows, notes = selector.subset(subset)
    table = {name: column.take(rows).compact() for name, column in data.table.items()}
    terms, complete, columns = regressors(formula, table, list(data.design.table), user_variables())
    rows, averages = rows[complete], selector.averages
    notes = population_notes(selector, target) + notes
    notes += [note for name in terms.formula.columns for note in selector.check(data.table[name])]
    notes += check_rows(selector, rows, target, "The projection's rows")
    parts = [
        part
        for output in range(len(selector.outputs))
        for part in averages.projection(output, target, rows, columns)
    ]
    found = replace(averages.joined(parts, rows), ratio=None, as_ratios=None)
    return projection_findings(selector, target, terms, found, notes)


def projection_findings(
    selector: Selector,
    target: str,
    terms: RegressionTerms,
    distribution: SamplingDistribution,
    notes: list[str],
) -> Findings:
    """Label each output's coefficients."""
    return Findings.of(
        selector.state,
        distribution,
        selector.outputs.repeat(terms.names),
        f"Best linear projection of the effect{POPULATIONS[target]}",
        notes,
        average_name=selector.average_name(target),
        bounds=UNBOUNDED if terms.formula.columns else selector.effect_bounds,
    )
