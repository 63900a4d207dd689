"""Learners that make each choice once, on a sample, and keep to it in every block.

Trials, lassos and global searches take most of a fit's time, and their results hardly differ
between random blocks.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.terms import MISSING, SQUARE, Terms
from llforest.families.fitting import FINAL, learners_for
from llforest.families.parts.problem import Problem
from llforest.global_fit.ensemble import Ensemble
from llforest.global_fit.search import GlobalSearch
from llforest.global_fit.task import Task
from llforest.options import TUNABLE, ListedColumns, Options
from llforest.tuning.correction import LEAST_EFFECT_LAMBDA
from llforest.tuning.fitting import TunedForest
from llforest.tuning.loss import MAX_TUNING_ROWS, Objective
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.relevance import relevant_columns

# A purpose, and the number of columns, which tells a fit with controls from one without.
_Key = tuple[str, int]
_CHOSEN = (*TUNABLE, "tree_variables", "ll_degree", "ll_lambda")
_SCREENED_CELLS = 5_000_000
# A sample's trials hardly tell an effect's small leaves from its large ones. In blocks that outgrow
# the sample, the small ones are about as accurate, and their intervals are much longer.
_LEAST_EFFECT_LEAF = 15


@dataclass(frozen=True, eq=False)
class Choices:
    """Each forest's settings, and each global fit with its number of adjusters.

    A final forest that `screens_columns` splits only on those that its rows show to matter.
    """

    settings: dict[_Key, dict[str, Any]] = field(default_factory=dict)
    ensembles: dict[_Key, tuple[Ensemble, int]] = field(default_factory=dict)
    screens_columns: bool = False

    def for_block(self, has_trees: bool, screens_columns: bool) -> "Choices":
        """Return a block's own copy.

        A block whose estimates are pooled borrows only the pilot, which sets weights. Its other
        global fits must be its own, or their noise would not average away.
        """
        kept = {key: each for key, each in self.ensembles.items() if key[0] == "pilot"}
        ensembles = kept if has_trees else dict(self.ensembles)
        return Choices(dict(self.settings), ensembles, screens_columns)

    def rescale(self, asked: Options, in_block: float, in_all: float) -> dict[str, Any]:
        """Suit the final forest to a block, and to all the pooled rows. Return its new settings.

        Their sizes are given as multiples of the sample's. Pooling takes away a block's noise and
        leaves its bias, so the ridge must be lighter (Zhang, Duchi and Wainwright, 2015).
        """
        [settings] = (each for (purpose, _), each in self.settings.items() if purpose == FINAL)
        penalty = settings["ll_lambda"]
        if asked.leaf_size_is_free and in_block > 1:
            least = _LEAST_EFFECT_LEAF if isinstance(penalty, tuple) else 1
            settings["min_node_size"] = round(max(settings["min_node_size"], least) * in_block**0.5)
        if asked.ll_lambda is None and isinstance(penalty, tuple):
            settings["ll_lambda"] = (
                max(_lighter(penalty[0], in_all), LEAST_EFFECT_LAMBDA),
                penalty[1],
            )
        elif asked.ll_lambda is None:
            settings["ll_lambda"] = _lighter(penalty, in_all)
        return {name: settings[name] for name in ("min_node_size", "ll_lambda")}

    def learners(self, problem: Problem, runner: Runner) -> tuple[NuisanceForests, GlobalSearch]:
        """Return the learners that keep to these choices, and add any that are lacking."""
        forests, search = learners_for(problem, runner)
        return _Forests(**vars(forests), choices=self), _Search(**vars(search), choices=self)


def _lighter(penalty: float, times_the_rows: float) -> float:
    return float(f"{penalty / times_the_rows**0.5:.2g}")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Forests(NuisanceForests):
    choices: Choices

    def tuned(self, objective: Objective, options: Options, purpose: str) -> TunedForest:
        key, settings = (purpose, self.base.x.shape[1]), self.choices.settings
        options = replace(options, **settings.get(key, {}))
        if purpose == FINAL and self.choices.screens_columns:
            options = replace(options, tree_variables=_relevant(objective, options))
        tuned = super().tuned(objective, options, purpose)
        settings.setdefault(key, _settings(tuned, objective.sample))
        return tuned


def _relevant(objective: Objective, options: Options) -> ListedColumns | None:
    """Return the columns that a test finds, or that the correction has; or None for all."""
    dummies = objective.sample.dummies
    n_rows = max(MAX_TUNING_ROWS, _SCREENED_CELLS // len(dummies))
    found = np.searchsorted(dummies.column, relevant_columns(objective, options.seed, n_rows))
    terms = options.linear_correction_variables
    assert isinstance(terms, ListedColumns)
    listed = sorted({*found.tolist(), *terms.columns, *terms.squares})
    return ListedColumns(tuple(listed)) if len(found) else None


def _settings(tuned: TunedForest, sample: Sample) -> dict[str, Any]:
    """Return the options that leave nothing to tune."""
    return {name: getattr(tuned.options, name) for name in _CHOSEN} | {
        "enable_ll_split": len(tuned.split_terms) > 0,
        "ll_split_variables": _listed(tuned.split_terms, sample),
        "linear_correction_variables": _listed(tuned.model.terms, sample),
        "tune_parameters": "none",
    }


def _listed(terms: Terms, sample: Sample) -> ListedColumns:
    position, is_square = terms.positions(sample.dummies), terms.kind == SQUARE
    lines = position[~is_square & (terms.kind != MISSING)]
    return ListedColumns(tuple(lines.tolist()), tuple(position[is_square].tolist()))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Search(GlobalSearch):
    choices: Choices

    def _searched(
        self, task: Task, terms: Terms, folds: Ints, is_wanted: Mask, purpose: str
    ) -> Ensemble:
        key, ensembles = (purpose, self.base.x.shape[1]), self.choices.ensembles
        if key not in ensembles:
            found = super()._searched(task, terms, folds, is_wanted, purpose)
            ensembles[key] = found, task.adjusters.shape[1]
            return found
        found, n_adjusters = ensembles[key]
        return _Borrowed(**vars(replace(found, folds=folds)), n_adjusters=n_adjusters)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Borrowed(Ensemble):
    """An ensemble from other rows. In an experiment, only some blocks' propensities vary at all."""

    n_adjusters: int

    def columns(self, x: Floats, adjusters: Floats | None = None) -> Floats:
        if adjusters is None or adjusters.shape[1] != self.n_adjusters:
            adjusters = np.zeros((len(x), self.n_adjusters))
        return super().columns(x, adjusters)

    def read_out(self, readout: Floats) -> Ensemble:
        """Return an ordinary ensemble, since one that is read out has no adjusters."""
        found = super().read_out(readout)
        return Ensemble(found.terms, found.members, found.folds, found.pooled)
