"""What a study asks of a forest for effects, once it has its estimates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

from llforest.analysis import (
    balance,
    curves,
    policy_trees,
    policy_values,
    potential_outcomes,
    profiles,
    sensitivity,
)
from llforest.analysis.model_comparison import compare_models
from llforest.analysis.qini import Qini
from llforest.analysis.selection import Selector
from llforest.errors import OptionError
from llforest.families.state import EffectState
from llforest.options import flag
from llforest.results.budget import QiniCurve
from llforest.results.diagnostics import Balance, GroupProfiles, Sensitivity
from llforest.results.estimates import Estimates
from llforest.results.forest import FittedForest
from llforest.results.pointwise import PointwiseForest
from llforest.results.policy import PolicyTree
from llforest.results.prediction import ByRow


class StudyMethods(PointwiseForest[ByRow]):
    """Diagnostics, who gains, and what to do, for all forests for effects."""

    @cached_property
    def _selector(self) -> Selector:
        return Selector(cast(EffectState, self._state))

    def balance_table(self, target_sample: str = "all") -> Balance:
        """Compare the arms in each covariate and control, before and after weighting.

        A difference is that of the arms' means, over the root of the mean of their raw variances
        (Imbens and Rubin, 2015). With an instrument, its arms are compared. A dose, or a treatment
        beside fixed effects, gets correlations instead.

        Parameters
        ----------
        target_sample : {"all", "treated", "control", "overlap", "compliers"}
            The average whose inverse-propensity weights are checked.

        Returns
        -------
        Balance
        """
        return Balance(balance.covariate_balance(self._selector, target_sample))

    def sensitivity(
        self,
        target_sample: str = "all",
        benchmark: Any = None,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        null: float = 0.0,
    ) -> Sensitivity:
        """Bound the bias that omitted confounders could give an average effect.

        The bias is at most ``|rho| sqrt(cf_y cf_d / (1 - cf_d)) sigma nu``. Here sigma^2 is the
        outcome's residual variance, and nu^2 the mean square of the average's weights on outcomes
        (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022, *Long story short*).

        Parameters
        ----------
        target_sample : {"all", "treated", "control", "overlap"}
            The average, as for `average_treatment_effect`.
        benchmark : name, list or dict, optional
            Covariates or controls to compare a confounder with; an inner list counts as one, and a
            dict labels them. Each takes a refit with at most 500 trees and our own nuisances.
        cf_y : float
            The share of the outcome's residual variance that the confounders are supposed to
            explain.
        cf_d : float
            The share of nu^2 that they add. For ``"overlap"``, that is their partial R-squared
            with the treatment.
        rho : float
            The correlation between their two effects. One is the worst case.
        null : float
            The value that robustness is measured against.

        Returns
        -------
        Sensitivity
        """
        supposed = {"cf_y": cf_y, "cf_d": cf_d, "rho": rho, "null": null}
        return Sensitivity(
            sensitivity.confounding(self._selector, target_sample, benchmark, supposed)
        )

    def potential_outcome_means(self, *, subset: Any = None) -> Estimates:
        """Estimate the mean outcome if everyone were in each arm.

        Each is the mean of ``m_a(X) + 1{W = a} (Y - m_a(X)) / e_a(X)`` (Robins, Rotnitzky and
        Zhao, 1994), so their differences are the average effects.

        Parameters
        ----------
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.

        Returns
        -------
        Estimates
        """
        return Estimates(potential_outcomes.outcome_means(self._selector, subset))

    def cate_curve(
        self,
        variable: Any,
        *,
        grid: Any = None,
        knots: int | None = None,
        target_sample: str = "all",
        subset: Any = None,
    ) -> Estimates:
        """Estimate the average effect at each value of one variable, with a simultaneous band.

        The doubly robust scores are regressed on a natural cubic spline (Semenova and
        Chernozhukov, 2021). Unlike `partial_dependence`, other covariates vary along with it.

        Parameters
        ----------
        variable : column name, expression or vector
            Any column of the training frame. Labels, or up to 12 values, get a group each.
        grid : array_like, optional
            The values. By default, up to 40 between the 2.5% and 97.5% quantiles.
        knots : int, optional
            The spline's number of knots, where 2 gives a line. By default, more than would fit
            best, so that the band need not allow for bias.
        target_sample : {"all", "overlap", "compliers"}
            Whom to average over at each value, as for `average_treatment_effect`.
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.

        Returns
        -------
        Estimates
            With ``band_lower`` and ``band_upper`` in ``summary_frame()``, and both in ``plot()``.
        """
        return Estimates(
            curves.effect_curve(self._selector, variable, grid, knots, target_sample, subset)
        )

    def effect_groups(self, groups: int = 5) -> ByRow:
        """Return each row's group, from 1 for the lowest cross-fitted predicted effect.

        These are the groups of ``cate_table()``. They come from one split in which no two rows
        rank each other, so that the usual tests between them are valid.

        Parameters
        ----------
        groups : int
            The number of groups, which have equal weight.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        numbers: Any = profiles.row_groups(self._selector, groups)
        return self._problem.outputs.by_row(numbers, self._data.index, "effect_group")

    def describe_groups(
        self, variables: Any = None, groups: int = 5, *, target_sample: str = "all"
    ) -> GroupProfiles:
        """Estimate what the least to the most affected groups gain, and who is in them.

        These are the GATES and CLAN of Chernozhukov, Demirer, Duflo and Fernandez-Val (2025),
        averaged over ten cross-fitted splits so that they do not hang on one.

        Parameters
        ----------
        variables : column name, list of names or frame, optional
            Any columns of the training frame. By default, the covariates.
        groups : int
            The number of groups.
        target_sample : {"all", "treated", "control", "overlap", "compliers"}
            Whom to average the effect over in each group. The variables' means count everyone.

        Returns
        -------
        GroupProfiles
        """
        return GroupProfiles(
            profiles.group_profiles(self._selector, variables, groups, target_sample)
        )

    def policy_tree(
        self,
        depth: int = 2,
        cost: Any = 0,
        variables: Any = None,
        *,
        budget: float | None = None,
        min_leaf_size: int = 1,
        subtract_cost: bool = True,
    ) -> PolicyTree:
        """Learn the shallow tree that assigns the treatment best.

        It maximises the mean doubly robust score of the assigned arm, less its cost (Athey and
        Wager, 2021; Zhou, Athey and Wager, 2023). Higher outcomes count as better.

        Parameters
        ----------
        depth : int
            The most splits from root to leaf. Depths 1 and 2 are exact. A deeper tree takes each
            split from the best tree of depth 2 on that node's rows.
        cost : number, column name, vector, dict or list
            The cost of any arm but the baseline, in the outcome's units; or a dict of them by arm,
            or a list or a matrix for all the arms in order.
        variables : list of column names, optional
            What the rule may use. By default, the covariates, without controls or transforms.
        budget : float, optional
            The most that the rule may cost per row. With no `cost`, the most share treated.
        min_leaf_size : int
            The fewest rows that a split may leave on either side.
        subtract_cost : bool
            False maximises the outcome itself, for a `cost` that is only in the budget's units.

        Returns
        -------
        PolicyTree
        """
        limits = policy_trees.Limits.checked(budget, min_leaf_size)
        asked = depth, cost, variables, limits, flag("subtract_cost", subtract_cost)
        return PolicyTree(policy_trees.learn_policy(self._selector, *asked))

    def qini_curve(self, cost: Any = 1, priorities: Any = None) -> QiniCurve:
        """Estimate the gain from each budget, if it goes where it is predicted to do most.

        For a spend B, the rule maximises the mean priority of the assigned arms, at a mean cost of
        at most B. Its gain is the mean doubly robust score of those arms over the baseline
        (Sverdrup, Wu, Athey and Wager, 2025, *Qini curves for multi-armed treatment rules*).

        Parameters
        ----------
        cost : number, column name, vector, dict or list
            As for `policy_tree`, but in any units, and never negative. With 1, spend is the share
            of rows that are treated.
        priorities : column name, expression, vector or frame, optional
            Predicted effects that were made without these rows' outcomes, with a column for each
            contrast. An arm is given only where its priority is positive. By default, or if given
            this forest's own predictions, its estimator is cross-fitted, which takes about twice as
            long as the fit did. Later curves reuse that.

        Returns
        -------
        QiniCurve
        """
        return QiniCurve(Qini(self._selector, cost, priorities))

    def compare_effects(self, candidates: Mapping[str, Any]) -> Estimates:
        """Estimate which of several models predicts the effects best.

        With G a doubly robust score, a model t lowers the squared error of a constant effect by the
        mean of ``(G - mean(G))^2 - (G - t(X))^2`` (Saito and Yasui, 2020).

        Parameters
        ----------
        candidates : dict
            A model under each name. It may be predictions that were made without these rows, as
            for `qini_curve`; or a forest that was fitted on other rows. Or it is a learner, which
            is cross-fitted: a fitting function such as `ll_causal_forest`, with any options set by
            ``functools.partial``; your own function from a frame to a fitted forest; an EconML
            estimator; or a scikit-learn regressor, which is fitted to the scores.

        Returns
        -------
        Estimates
            Each model's fall in mean squared error, where more is better, and then each pair's
            difference.
        """
        if isinstance(candidates, Mapping):
            candidates = {
                name: each._state if isinstance(each, FittedForest) else each
                for name, each in candidates.items()
            }
        return Estimates(compare_models(self._selector, candidates))

    def evaluate_policy(self, assignments: Any, cost: Any = 0) -> Estimates:
        """Estimate the value of a rule that these rows' outcomes did not choose.

        This is the mean doubly robust score of each row's assigned arm (Dudik, Langford and Li,
        2011).

        Parameters
        ----------
        assignments : column name, expression, vector or arm
            Each row's arm, in the treatment's own values. With two arms, True also means treated.
        cost : number, column name, vector, dict or list
            As for `policy_tree`.

        Returns
        -------
        Estimates
            The ``value``, which is the mean outcome less cost; then ``gain_over_none`` and
            ``gain_over_all``, or with more arms ``gain_over[arm]``. An instrument gives only gains.
        """
        if isinstance(assignments, PolicyTree):
            raise OptionError(
                "Give assignments, such as tree.predict(data) for a tree from other rows. A tree "
                "from these rows has its own value."
            )
        return Estimates(policy_values.rule_value(self._selector, assignments, cost))
