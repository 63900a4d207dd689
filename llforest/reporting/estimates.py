"""A table of estimates, and the sentences under it that say how they were tested."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from llforest.analysis.findings import Findings
from llforest.errors import some_of
from llforest.inference.hypotheses import anderson_rubin
from llforest.reporting.tables import Report, TextTable, estimates_table

# The degrees of freedom are listed if any are fewer than this.
_FEW_DF = 30


def findings_table(parts: Sequence[Findings], alpha: float = 0.05, title: str = "") -> TextTable:
    """Lay out some estimates, and perhaps others under them."""
    letter = "z" if all(np.isinf(part.distribution.df).all() for part in parts) else "t"
    frame = pd.concat([part.printed_frame(alpha) for part in parts])
    return estimates_table(title or parts[0].title, frame, letter, parts[0].one_sided, alpha)


def findings_summary(found: Findings, alpha: float) -> Report:
    """Return the table, with all its notes."""
    notes = [] if found.output_of is None else _equality_notes(found)
    notes += [f"Outcome: {found.outcome}. Rows: {found.distribution.nobs}.", *found.notes]
    return Report([findings_table([found], alpha)], notes + interval_notes(found, alpha))


def _equality_notes(found: Findings) -> list[str]:
    """Report the test of equal effects, and the groups that it leaves out."""
    test = found.equality_test()
    if test is None:
        return []
    name = f"chi2({test.df_denom:.0f})"
    if test.distribution == "F":
        name = f"F({test.df_num:.0f}, {test.df_denom:.0f})"
    result = f"{name} = {float(test.statistic):.2f}, p = {float(test.pvalue):.3g}"
    within = f" within each {found.index.names[0]}" if np.any(found.output_of) else ""
    notes = [f"Joint test of equal effects{within}: {result}."]
    left_out = found.index[np.isfinite(found.distribution.params) & ~found.tested]
    if len(left_out):
        notes.append(f"Too small to enter that test: {some_of(left_out)}.")
    return notes


def interval_notes(found: Findings, alpha: float = 0.05) -> list[str]:
    """List the degrees of freedom if they are few, and give a lone ratio's Anderson-Rubin set."""
    notes, distribution = [], found.distribution
    df = distribution.df[np.isfinite(distribution.params)]
    if (df < _FEW_DF).any():
        listed = ["many" if np.isinf(value) else f"{value:.0f}" for value in df]
        shown = listed if len(set(listed)) > 1 else listed[:1]
        notes.append(f"Degrees of freedom: {', '.join(shown)}.")
    if distribution.ratio is not None and len(found.index) == 1:
        ends, [is_bounded] = anderson_rubin(found.unconfined, alpha)
        [(low, high)], name = found.confine(ends), found.printed_frame(alpha).index[0]
        interval = f"[{low:.4g}, {high:.4g}]" if is_bounded else "unbounded"
        level = f"{100 * (1 - alpha):g}%"
        notes.append(f"Weak-instrument-robust (Anderson-Rubin) {level} set for {name}: {interval}.")
    return notes
