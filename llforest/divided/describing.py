"""What a summary and a methods paragraph say of divided data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from llforest import reporting
from llforest.analysis import trees
from llforest.analysis.averages import population_notes, summary_targets, summary_title
from llforest.analysis.selection import Selector
from llforest.design.training import TrainingData
from llforest.divided.averages import average_effect
from llforest.divided.block_fit import BlockForest, screens_columns
from llforest.divided.state import DividedState
from llforest.errors import quietly
from llforest.families.parts.statements import Statement
from llforest.families.parts.wording import Section


def split_frequencies(state: DividedState, max_depth: int) -> pd.DataFrame:
    """Count the splits in all the blocks' trees."""
    return state.forests.map(_splits, state.coding, max_depth).fold("Reading trees", sum)


def _splits(coding: TrainingData, max_depth: int, forest: BlockForest) -> pd.DataFrame:
    return trees.split_frequencies(forest.state(coding), max_depth)


def effect_headline(state: DividedState, selector: Selector) -> reporting.summary.Headline:
    """Return the averages over all the rows. The sample shows which of them are identified."""
    rows, wording = np.flatnonzero(state.sample.usable), selector.wording
    if len(rows) == 0:
        return reporting.summary.Headline(notes=[selector.comparison])
    section = Section(wording.spread(selector.scores[0], rows))
    headline = reporting.summary.Headline(notes=[selector.comparison], section=section)
    if not (targets := summary_targets(selector, rows)):
        section.notes += dict.fromkeys(each.absence for each in selector.averages.overlaps)
        return headline
    [target] = targets
    # The notes say what the warnings would.
    with quietly() as warnings, headline.noting_errors():
        headline.averages.append(average_effect(state, selector, target, None, "difference"))
    headline.averages_title = summary_title(selector, targets)
    headline.notes += population_notes(selector, target)[1:]
    for overlap in selector.averages.overlaps:
        # The first of these says why the average is not over everyone, or else how good overlap
        # is in the sample. That gives way to any caution about all the rows.
        if target != "all" or not warnings:
            section.notes += overlap.summary_notes(rows, target)[:1]
    section.notes = list(dict.fromkeys([*section.notes, *(text for text, _ in warnings)]))
    section.notes += selector.averages.overlaps[0].clipping_notes(rows)
    return headline


def summary_notes(state: DividedState) -> list[str]:
    """Say which rows each part of a summary rests on."""
    n_blocks, n_forests, problem = len(state.rows), len(state.forests), state.sample.problem
    sampled = "tuning, errors and spread" if problem.treatments else "tuning and errors"
    notes = [
        f"The rows are divided into random blocks. The {sampled} are from a sample of "
        f"{len(problem.x):,} rows.{' Averages use all rows.' * bool(problem.treatments)}"
    ]
    if n_forests < n_blocks:
        notes.append(
            f"Predictions come from {n_forests} of the {n_blocks} blocks. For more, raise "
            "num_trees, or lower num_blocks."
        )
    return notes + state.bias_notes


def statements(state: DividedState) -> list[Statement]:
    """Say in a paper's words how the rows were divided, and the results pooled."""
    n_blocks, n_forests, problem = len(state.rows), len(state.forests), state.sample.problem
    units = "clusters" if "clusters" in problem.data.roles else "rows"
    pooled = "the blocks" if n_forests == n_blocks else f"{n_forests} of the blocks"
    averages = ", and averages use the scores of all rows" * bool(problem.treatments)
    screening = "In every other block, the trees split only on columns that a score test kept"
    screens = n_forests > 1 and screens_columns(problem.corrected, problem.options)
    return [
        Statement(
            f"We divided the {units} at random into {n_blocks:,} blocks, tuned on "
            f"{len(problem.x):,} rows, and fitted what follows within each block"
        ),
        Statement(f"Predictions are means over {pooled}, which share the trees{averages}"),
        *[Statement(screening)] * screens,
    ]
