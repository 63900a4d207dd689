"""Reports what was chosen from the data."""

import math
from typing import Any

import pandas as pd

from llforest.analysis.corrections import chosen_params
from llforest.families.state import State
from llforest.reporting.tables import Report, format_number, frame_table, list_table

_BEST_SHOWN = 8


def penalty_name(value: float) -> str:
    """Name a lambda. An infinite one switches the slopes off."""
    return "off" if math.isinf(value) else f"{value:g}"


def _describe_lambda(ll_lambda: float | tuple[float, float]) -> str:
    if not isinstance(ll_lambda, tuple):
        return "no correction" if math.isinf(ll_lambda) else f"{ll_lambda:g}"
    if all(map(math.isinf, ll_lambda)):
        return "no correction"
    effect, level = map(penalty_name, ll_lambda)
    return f"effect's slopes {effect}, level's slopes {level}"


def tuning_facts(state: State) -> list[tuple[str, Any]]:
    """Return each setting, and whether it was given, chosen or left at its default."""
    problem, facts = state.problem, []
    searched = {trial["min_node_size"] for trial in state.tuned.trials}
    for name, value in chosen_params(state).items():
        asked = problem.options
        chosen = name not in asked.given or getattr(asked, name) in ("auto", "lasso")
        source = "chosen" if chosen or (value == [] and asked.ll_lambda is None) else "given"
        is_fixed = name == "min_node_size" and len(searched) == 1
        if chosen and (is_fixed or name in ("ll_split_lambda", "ll_split_cutoff")):
            source = "default"
        if isinstance(value, list):
            value = ", ".join(value) or "none"
        elif name in ("ll_lambda", "ll_split_lambda"):
            value = _describe_lambda(value)
        facts.append((name, f"{format_number(value)} ({source})"))
    return facts


def tuning_summary(state: State, all_trials: pd.DataFrame) -> Report:
    """Return the settings, and the best trials of each stage."""
    tables = [list_table("Tuning", tuning_facts(state))]
    for stage, trials in all_trials.groupby("stage", sort=False):
        ranked = trials.sort_values(["chosen", "num_trees", "error"], ascending=[0, 0, 1])
        shown = ranked.head(_BEST_SHOWN).sort_index()
        varying = [name for name in shown if shown[name].nunique() > 1 or name == "error"]
        shown = shown[[name for name in varying if name != "chosen"]].assign(
            error=shown["error"].map("{:.6g}".format),
            chosen=shown["chosen"].map({True: "yes", False: ""}),
        )
        for name in {"ll_lambda", "lambda_a"} & set(shown):
            shown[name] = shown[name].map(penalty_name, na_action="ignore")
        shown = shown.astype(object).map(lambda v: "" if pd.isna(v) else format_number(v))
        title = f"Stage {stage}: the best {len(shown)} of {len(trials)} trials"
        tables.append(frame_table(title, shown.rename_axis("trial")))
    loss = state.wording.loss_name
    note = (
        f"Errors are out-of-bag {loss}. The leaf size and lambda take the lowest error. "
        "Squares, residual splits, tuned parameters, and a lambda below 0.3 for screened terms, "
        "must gain more than one standard error."
    )
    if state.blend.others:
        note += " The last stage is the blend, whose shares are averaged and not chosen."
    if state.problem.objective.precision is not None:
        note += " Errors here are weighted by precision, unlike those in the forest's summary."
    return Report(tables, [note])
