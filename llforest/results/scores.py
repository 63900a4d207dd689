"""Doubly robust scores, and the checks that averages of them need."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.engine.columns import sort_columns
from llforest.errors import DataError, OptionError, OverlapWarning, warn
from llforest.inference import averages
from llforest.inference.averages import Estimate, Units
from llforest.inference.regressions import robust_slope
from llforest.results.state import State
from llforest.tuning.crossfit import cross_fitted_ranks
from llforest.tuning.residualise import Nuisances, is_binary

# Overlap is poor if more than this share of rows has a propensity within POOR_OVERLAP of 0 or 1.
POOR_OVERLAP = 0.05
_TOLERATED_SHARE = 0.01
# Staiger and Stock's rule of thumb for the first-stage F statistic.
WEAK_INSTRUMENT_F = 10


class Scores:
    """The assignment is the instrument if there is one, and otherwise the treatment."""

    def __init__(self, state: State) -> None:
        problem = state.problem
        assert problem.centring is not None
        self.state, self.centring = state, problem.centring
        self.treatment = problem.data.roles["treatment"]
        self.role = "instrument" if "instrument" in problem.data.roles else "treatment"
        self.assignment = problem.data.roles[self.role]
        z_hat = self.centring.z_hat
        self.propensity = self.centring.w_hat if z_hat is None else z_hat
        self.is_binary = is_binary(self.assignment.values)
        self.outcome_residual = problem.base.outcome - self.centring.y_hat
        self.treatment_residual = self.treatment.values - self.centring.w_hat
        self.assignment_residual = self.assignment.values - self.propensity

    @property
    def description(self) -> str:
        """A sentence that says what is being compared."""
        name, levels = self.treatment.name, self.treatment.levels
        if not is_binary(self.treatment.values):
            return f"Effects are per unit of {name}."
        control, treated = levels or ((False, True) if self.treatment.kind == "bool" else (0, 1))
        return f"Treated: {name} = {treated}. Control: {name} = {control}."

    @cached_property
    def variance(self) -> Floats:
        """The assignment's variance given the covariates."""
        if self.is_binary:
            return self.propensity * (1 - self.propensity)
        problem = self.state.problem
        nuisances = Nuisances(
            problem.base,
            sort_columns(problem.base.x),
            self.state.screen().candidates,
            problem.request.settings,
            problem.request.seed,
            self.state.runner,
        )
        return nuisances.variance(self.assignment_residual)

    @cached_property
    def values(self) -> Floats:
        """Each row's score."""
        compliance = 1.0 if self.centring.compliance is None else self.centring.compliance
        debiasing = self.assignment_residual / (self.variance * compliance)
        return averages.doubly_robust_scores(
            self.outcome_residual, self.treatment_residual, self.state.out_of_bag, debiasing
        )

    @property
    def overlap_units(self) -> Units:
        """The rows, weighted by the assignment's conditional variance."""
        units = self.state.problem.units
        return Units(units.weight * self.variance, units.clusters)

    @cached_property
    def ranks(self) -> Floats:
        """Each row's cross-fitted rank by predicted effect."""
        problem = self.state.problem
        return cross_fitted_ranks(
            problem.base,
            self.treatment.values,
            problem.role("instrument"),
            self.centring,
            "y_hat" not in problem.data.roles,
            problem.request,
            self.state.runner,
        )

    def first_stage(self) -> Estimate:
        """Return the robust slope of the treatment's residual on the assignment's."""
        units = self.state.problem.units
        rows = units.weight > 0
        return robust_slope(
            self.treatment_residual[rows], self.assignment_residual[rows], units.take(rows)
        )

    @cached_property
    def first_stage_f(self) -> float:
        """The robust F statistic of the first stage."""
        stage = self.first_stage()
        return float(stage.params[0] ** 2 / stage.cov[0, 0]) if stage.cov[0, 0] > 0 else np.inf

    def weakness(self) -> str | None:
        """Describe a weak instrument, if it is weak."""
        if self.first_stage_f >= WEAK_INSTRUMENT_F:
            return None
        return (
            f"The instrument {self.assignment.name!r} is weak: the first stage has F = "
            f"{self.first_stage_f:.1f}, below {WEAK_INSTRUMENT_F}. Estimates may be biased, and "
            "intervals too short."
        )

    def average(self, target: str, rows: Ints) -> Estimate:
        """Return the average effect over some rows."""
        self.require_contrast(rows, "The selected rows")
        units = self.state.problem.units.take(rows)
        y, w = self.outcome_residual[rows], self.treatment_residual[rows]
        if target == "overlap" and self.role == "instrument":
            return averages.instrumental_slope(y, w, self.assignment_residual[rows], units)
        if target == "overlap":
            return robust_slope(y, w, units)
        if target != "all" and not (self.is_binary and self.role == "treatment"):
            raise OptionError(
                f"target_sample={target!r} needs a causal forest with a binary treatment. Use "
                "'all' or 'overlap'."
            )
        self.check_overlap(rows, target)
        if target == "all":
            return averages.mean_of_scores(self.values[rows], units)
        effect, treated = self.state.out_of_bag[rows], self.treatment.values[rows] == 1
        return averages.effect_on_arm(
            effect, y - effect * w, treated, self.propensity[rows], target == "treated", units
        )

    def subset(self, usable: Ints, subset: Any) -> Ints:
        """Return the usable rows that a mask, a column or positions select."""
        if subset is None:
            return usable
        data = self.state.problem.data
        if not isinstance(subset, str | pd.Series) and np.asarray(subset).dtype.kind in "iu":
            positions, n_given = np.asarray(subset).ravel(), len(data.kept)
            if len(set(positions)) < len(positions) or not np.isin(positions, range(n_given)).all():
                raise OptionError(
                    f"subset must be booleans, or distinct positions from 0 to {n_given - 1}."
                )
            selected = np.isin(np.flatnonzero(data.kept), positions)
        else:
            column = data.column(subset, "subset")
            if column.is_factor or not np.isin(column.values, (0, 1)).all():
                raise OptionError("subset must be True or False in every row, with none missing.")
            selected = column.values == 1
        if not selected[usable].any():
            raise DataError("subset selects no rows.")
        return usable[selected[usable]]

    def obstacle(self, rows: Ints) -> str | None:
        """Say why no effect can be estimated from some rows, if none can."""
        if len(rows) == 0 or np.ptp(self.assignment.values[rows]) == 0:
            return f"only one arm: the {self.role} {self.assignment.name!r} is constant there"
        if self.state.problem.units.take(rows).count < 2:
            return "only one cluster, which gives no standard error"
        return None

    def require_contrast(self, rows: Ints, who: str) -> None:
        """Raise if no effect can be estimated from some rows."""
        if reason := self.obstacle(rows):
            raise DataError(f"{who} have {reason}. Use more rows.")

    def overlap_problem(self, rows: Ints, target: str = "all") -> str | None:
        """Describe poor overlap among some rows, if it is poor for this target."""
        if not self.is_binary:
            return None
        propensity = self.propensity[rows]
        extreme = (propensity < POOR_OVERLAP) & (target != "treated")
        extreme |= (propensity > 1 - POOR_OVERLAP) & (target != "control")
        if extreme.mean() <= _TOLERATED_SHARE:
            return None
        return (
            f"Poor overlap: {extreme.mean():.1%} of the {self.role}'s propensities are within "
            f"{POOR_OVERLAP} of 0 or 1 (they run from {propensity.min():.3f} to "
            f"{propensity.max():.3f}), so average effects may be unstable. Consider "
            'average_treatment_effect(target_sample="overlap").'
        )

    def check_overlap(self, rows: Ints, target: str = "all") -> None:
        """Warn if overlap is poor."""
        if message := self.overlap_problem(rows, target):
            warn(message, OverlapWarning)
