"""Successive halving over grf's seven forest parameters."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from llforest.engine.sample import Sample
from llforest.engine.terms import Terms
from llforest.options import Options, default_mtry
from llforest.tuning.loss import BEYOND_NOISE
from llforest.tuning.trials import TrialForests

# Each round keeps one setting in this many, and grows this many times more trees.
_RATE = 3
_FINALISTS = 4


def search_parameters(forests: TrialForests, defaults: Options, split_terms: Terms) -> Options:
    """Return the best of some spread-out settings, if it beats the defaults beyond noise."""
    from scipy.stats import qmc

    names, num_trees = defaults.tuned, defaults.tune_num_trees
    sample = forests.path.objective.sample
    points = qmc.LatinHypercube(len(names), seed=forests.seed).random(defaults.tune_num_reps)
    ranges = _Ranges(sample, defaults)
    drawn = [
        replace(
            defaults, **{name: ranges.at(name, u) for name, u in zip(names, point, strict=True)}
        )
        for point in points
    ]
    alive, most = list(dict.fromkeys(drawn)), max(num_trees, defaults.num_trees)
    while True:
        trials = [forests.run("parameters", each, split_terms, num_trees, names) for each in alive]
        trials.sort(key=lambda trial: np.nan_to_num(trial.record["error"], nan=np.inf))
        if len(alive) <= _FINALISTS:
            break
        alive = [trial.options for trial in trials[: len(trials) // _RATE]]
        num_trees = min(most, num_trees * _RATE)
    best = forests.run("parameters", defaults, split_terms, num_trees, names)
    if forests.gain(best, trials[0]) > BEYOND_NOISE:
        best = trials[0]
    best.record["chosen"] = True
    return best.options


class _Ranges:
    """Maps the unit interval onto each parameter's sensible values for this sample."""

    def __init__(self, sample: Sample, defaults: Options) -> None:
        self.n_rows, self.n_columns = sample.x.shape
        self.top_fraction = 0.5 if defaults.ci_group_size > 1 else 0.8
        self.least_fraction = min(self.top_fraction, max(0.1, 4 / (sample.clusters.max() + 1)))
        # A gain is in squared labels, so the penalty must be too.
        self.gain_unit = sample.label_variance

    def at(self, name: str, u: float) -> Any:
        u = float(u)
        return {
            "sample_fraction": self.least_fraction + u * (self.top_fraction - self.least_fraction),
            "mtry": max(1, ceil(u * default_mtry(self.n_columns))),
            "min_node_size": int(min(200.0, max(2.0, self.n_rows / 16)) ** u),
            "honesty_fraction": 0.5 + 0.3 * u,
            "honesty_prune_leaves": u < 0.5,
            "alpha": u / 4,
            "imbalance_penalty": 2 * u * u * self.gain_unit,
        }[name]
