"""The average effects in some groups of divided data, and the reasons to doubt them."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from llforest._typing import Floats, Mask
from llforest.analysis.findings import Findings
from llforest.analysis.groups import report_obstacles
from llforest.analysis.scales import ratio_findings
from llforest.analysis.selection import Selector
from llforest.design.groups import Cut, group_labels
from llforest.divided.group_sums import GroupSums, add_spreads, add_tables
from llforest.divided.selection import Selection
from llforest.divided.state import DividedState
from llforest.errors import DataError, DataWarning, OverlapWarning
from llforest.families.parts import few_rows
from llforest.families.parts.overlap import UNIDENTIFIED_SHARE
from llforest.families.parts.scores import Caution, warn_of
from llforest.inference.uncertainty import SamplingDistribution

Kind = TypeVar("Kind", bound=Findings)
_ONE_CLUSTER = "only one cluster, which gives no standard error"


class GroupTotals:
    """What one pass over the blocks shows. Each of the sums is outputs x groups."""

    def __init__(
        self,
        state: DividedState,
        selector: Selector,
        selection: Selection,
        cuts: list[Cut],
        target: str,
    ) -> None:
        self.state, self.selector, self.target = state, selector, target
        values, counts = np.unique(selector.scores[0].outcome, return_counts=True)
        self.passes = GroupSums(selection, cuts, target, values[np.argsort(-counts)[:2]])
        self._table = state.rows.map(self.passes.first_pass).fold("Summing scores", add_tables)
        if self._table.empty:
            raise DataError("subset selects no rows.")
        first_output = self._table.index[: len(self._table) // len(selector.outputs)]
        self.codes = np.array(first_output.to_frame())[:, 1:]
        self.labels = group_labels(cuts, self.codes) if cuts else None

    def __getitem__(self, name: str) -> Floats:
        return np.array(self._table[name]).reshape(len(self.selector.outputs), -1)

    def share(self, name: str) -> Floats:
        """Return a sum over the target's population; or NaN, where that is empty."""
        return self[name] / np.where(self["population"] > 0, self["population"], np.nan)

    @property
    def lacks_contrast(self) -> Mask:
        """Where an arm is absent, or a dose is constant."""
        if self.selector.scores[0].has_arms:
            return np.asarray((self["n 0"] == 0) | (self["n 1"] == 0))
        return np.asarray(self["highest"] + self["lowest"] == 0)

    def obstacle(self, output: int, group: int) -> str | None:
        """Say why a group's effect cannot be estimated, if that is the reason."""
        scores = self.selector.scores[output]
        if not self.lacks_contrast[output, group]:
            return None
        if not scores.has_arms:
            return f"only one arm: the treatment {scores.assignment.name!r} is constant there"
        return f"no row with {scores.arm_labels[int(self['n 0'][output, group] > 0)]}"

    def overlap_cautions(self, output: int) -> list[Caution]:
        """Return any for all the groups together. The sample shows if there is none at all."""
        overlap = self.selector.averages.overlaps[output]
        rows = np.flatnonzero(self.selector.state.usable)
        if self.target == "overlap" or overlap.is_absent(rows):
            text = overlap.problem(rows, self.target)
        else:
            share = self["thin"][output].sum() / (self["population"][output].sum() or 1)
            text = overlap.thinness_of(share, rows, self.target)
        return [(text, OverlapWarning)] if text else []

    def check_rows(self, who: str) -> list[str]:
        """Raise if some effect cannot be estimated in the one group; else warn of poor overlap."""
        outputs = range(len(self.selector.outputs))
        for reason in filter(None, (self.obstacle(output, 0) for output in outputs)):
            raise DataError(f"{who} have {reason}. Use more rows.")
        return warn_of([each for output in outputs for each in self.overlap_cautions(output)])

    def missing_variances(self) -> Floats:
        """Return what a few more events would add, as arms x outputs x groups."""
        found = np.zeros((2, *self["n"].shape))
        if not self.selector.scores[0].has_arms:
            return found
        for arm, j in np.ndindex(2, len(self.passes.commonest)):
            n_rows, n_events = self[f"n {arm}"], self[f"events {arm} {j}"]
            size = self[f"squares {j}"].sum() / max(1, self[f"events {j}"].sum())
            noise = np.nan_to_num(self.share(f"noise {arm}") / self["population"].clip(1e-300))
            for cell in np.ndindex(n_rows.shape):
                if few_rows.are_few(*(counts := (int(n_events[cell]), int(n_rows[cell])))):
                    found[arm][cell] = few_rows.for_more_events(*counts, size * float(noise[cell]))
        return found


class GroupAverages:
    """The estimates after a second pass. For a ratio, the untreated means follow the effects."""

    def __init__(self, totals: GroupTotals, is_ratio: bool) -> None:
        self.totals, self.is_ratio, selector = totals, is_ratio, totals.selector
        means = np.vstack([totals.share(name) for name in ("effect", "untreated")[: 1 + is_ratio]])
        shared = totals.codes, totals["population"], means
        spreads = totals.state.rows.map(totals.passes.second_pass, *shared)
        spread = spreads.fold("Summing influence", add_spreads)
        n_effects = totals["n"].size
        is_alone = spread.n_units[:n_effects].reshape(totals["n"].shape) < 2
        self.lacks_estimate = totals.lacks_contrast | is_alone | np.isnan(totals.share("effect"))
        params = np.where(np.tile(self.lacks_estimate, (1 + is_ratio, 1)), np.nan, means).ravel()
        found = spread.distribution(params, "clusters" in selector.data.roles)
        missing = totals.missing_variances()
        seen = np.diag(found.cov)[:n_effects].reshape(is_alone.shape)
        self.few_events = np.asarray(few_rows.is_material(missing, seen))
        unseen = [(missing * self.few_events).sum(axis=0).ravel()]
        if is_ratio:
            # Events that the untreated lack may be nothing to a difference, but decide a ratio.
            unseen = [np.maximum(unseen[0], missing[1].ravel()), missing[1].ravel()]
        self._unseen = unseen[-1]
        self._both = replace(found, cov=found.cov + np.diag(np.concatenate(unseen)))

    @property
    def effects(self) -> SamplingDistribution:
        """The effects alone."""
        both, own = self._both, slice(self.lacks_estimate.size)
        return replace(both, params=both.params[own], cov=both.cov[own, own], df=both.df[own])

    def on_scale(self, found: Kind) -> Kind:
        """Return the effects' findings on the scale that was asked for."""
        problem = self.totals.selector.state.problem
        if not self.is_ratio:
            return found
        is_never_negative = problem.effects.is_never_negative(problem.data)
        is_never_negative &= not self.totals["negative"].any()
        return ratio_findings(found, self._both, self._unseen, is_never_negative)

    def check_average(self) -> list[str]:
        """Raise unless the one group has estimates. Warn of, and return, any lack of events."""
        if self.lacks_estimate.any():
            raise DataError(f"The selected rows have {_ONE_CLUSTER}. Use more rows.")
        found: list[Caution] = []
        for output, scores in enumerate(self.totals.selector.scores):
            if len(arms := np.flatnonzero(self.few_events[:, output, 0])):
                text = few_rows.in_arms([scores.arm_labels[arm] for arm in arms])
                found.append((scores.about(text), DataWarning))
        return warn_of(found)

    def check_groups(self) -> list[str]:
        """Warn of the groups that lack estimates, and of any doubt. Return the doubts."""
        totals, selector, found = self.totals, self.totals.selector, list[Caution]()
        labels = totals.labels
        assert labels is not None
        for output, overlap in enumerate(selector.averages.overlaps):
            lacking = self.lacks_estimate[output]
            reasons = {
                labels[group]: totals.obstacle(output, int(group)) or _ONE_CLUSTER
                for group in np.flatnonzero(lacking)
            }
            report_obstacles(selector, output, reasons)
            cautions = totals.overlap_cautions(output)
            thin = list(labels[(totals.share("thin")[output] > UNIDENTIFIED_SHARE) & ~lacking])
            # The groups are named only if the rows as a whole give no cause for doubt.
            if not cautions and (text := overlap.poor_groups(thin, totals.target)):
                cautions.append((text, OverlapWarning))
            if named := list(labels[self.few_events[:, output].any(axis=0)]):
                cautions.append((overlap.scores.about(few_rows.in_groups(named)), DataWarning))
            found += cautions
        return warn_of(found)
