"""The lambda path: every candidate correction on one forest, from one Gram matrix per row."""

from dataclasses import dataclass
from functools import reduce
from math import inf
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.engine.equation import Penalties
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sharded import AnyForest
from llforest.engine.smoother import build_smoother
from llforest.options import Lambda, Options
from llforest.tuning.loss import BEYOND_NOISE, COARSE_LAMBDAS
from llforest.tuning.screening import Screen

# The residualised outcome should have no trend left, so its penalty needs few values.
LEVEL_LAMBDAS = (inf, 0.1)
# Screened terms look better out of bag than they are, because both steps saw the same noise. So
# for them, a lambda below this must gain beyond noise.
LIGHT_LAMBDA = 0.3
# An effect's loss hardly sees the rows without overlap, where only a penalty holds its slopes.
LEAST_EFFECT_LAMBDA = 0.01


@dataclass(frozen=True)
class Candidate:
    """A degree and its lambda; for effects, (lambda_tau, lambda_a). Degree 0 is no correction."""

    ll_degree: int
    ll_lambda: Lambda

    def describe(self) -> dict[str, Any]:
        """Return the columns of a row of trials."""
        lambdas = np.ravel(self.ll_lambda).tolist()
        named = zip(("ll_lambda", "lambda_a"), lambdas, strict=False)
        return {"ll_degree": self.ll_degree, **dict(named)}


def penalty_rows(ll_lambda: Lambda, included: Mask, n_blocks: int) -> Floats:
    """Return blocks x terms, with the level's block first."""
    effects, level = np.broadcast_to(ll_lambda, 2)
    return np.where(included, np.array([level, *[effects] * (n_blocks - 1)])[:, None], inf)


class Path:
    """Candidate corrections. The first is none at all, which is eligible unless lambda is given."""

    def __init__(self, screen: Screen, options: Options, coarse: bool = False) -> None:
        variables, given = options.linear_correction_variables, options.ll_lambda
        self.objective, self.ll_weight_penalty = screen.objective, options.ll_weight_penalty
        self.term_sets = screen.term_sets(variables, options.ll_degree)
        self.is_fixed, self.is_screened = given is not None, variables == "lasso"
        grid: list[Any] = list(COARSE_LAMBDAS if coarse else self.objective.lambdas)
        none: Lambda = inf
        if self.objective.sample.n_blocks > 1:
            none = (inf, inf)
            levels = LEVEL_LAMBDAS[:1] if coarse else LEVEL_LAMBDAS
            effects = dict.fromkeys(max(each, LEAST_EFFECT_LAMBDA) for each in (inf, *grid))
            grid = [(tau, a) for a in levels for tau in effects if (tau, a) != none]
            given = (given, given) if isinstance(given, float) else given
        self.candidates = [Candidate(0, none)] + [
            Candidate(degree, each)
            for degree, mask in self.term_sets.items()
            for each in ([given] if given is not None else grid if mask.any() else [])
        ]
        self.used = np.any(list(self.term_sets.values()), axis=0)
        self.terms = screen.candidates.take(self.used)

    def mask(self, candidate: Candidate) -> Mask:
        """Return a candidate's terms, as a mask over all that the screen could offer."""
        return self.term_sets.get(candidate.ll_degree, np.zeros_like(self.used))

    def estimates(
        self, forest: AnyForest, rows: Ints, runner: Runner, which: list[int] | None = None
    ) -> Floats:
        """Return out-of-bag estimates for some rows, under all or some of the candidates."""
        sample = self.objective.sample
        chosen = self.candidates if which is None else [self.candidates[i] for i in which]
        lambdas = [
            penalty_rows(c.ll_lambda, self.mask(c)[self.used], sample.n_blocks) for c in chosen
        ]
        penalties = Penalties(np.array(lambdas), self.ll_weight_penalty)
        smoother = build_smoother(forest, sample, self.terms, runner, penalties=penalties)
        points = Points(sample.x, sample.clusters)
        points = points if len(rows) == len(sample.x) else points.take(rows)
        estimates = smoother.estimates(points, penalties, runner, sample.path_kernel)
        return sample.confine(estimates)

    def choose(self, losses: Floats, rows: Ints) -> int:
        """Return the best lambda of the lowest degree, unless squares gain beyond noise."""
        errors = np.nan_to_num(self.objective.mean(losses, rows), nan=inf)

        def best(members: list[int]) -> int:
            # Among errors equal but for rounding, the first has the heaviest penalty.
            return min(members, key=lambda i: errors[i] > errors[members].min() + tie)

        def prefer(simpler: int, richer: int) -> int:
            gain = self.objective.gain(losses[:, simpler], losses[:, richer], rows)
            return richer if gain > BEYOND_NOISE else simpler

        tie, winners = 1e-10 * abs(errors.min()), []
        for degree in self.term_sets:
            eligible = (degree,) if self.is_fixed else (0, degree)
            members = [i for i, c in enumerate(self.candidates) if c.ll_degree in eligible]
            winner = best(members)
            if self.is_screened and not self.is_fixed:
                heavy = [
                    i for i in members if np.ravel(self.candidates[i].ll_lambda)[0] >= LIGHT_LAMBDA
                ]
                winner = prefer(best(heavy), winner)
                if self.objective.sample.n_blocks > 2:
                    # A term that one effect admitted brings a noisy slope for each of the others.
                    winner = prefer(0, winner)
            winners.append(winner)
        return reduce(prefer, winners)
