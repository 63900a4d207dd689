"""When a panel's periods are, and when each unit adopts the treatment."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from llforest._typing import Ints, Mask
from llforest.design.columns import Table
from llforest.design.periods import Periods, read_periods


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods, and for each unit two positions among them.

    `cohort` is its first treated period, or for none one past the last. `last_untreated` is -1 if
    it has no such period. Units are numbered as the rows that are used first show them.
    """

    periods: Periods
    cohort: Ints
    last_untreated: Ints


def read_timeline(given: Table, kept: Mask, used: Table) -> Timeline:
    """Read the roles on all the `given` rows. `used` has them as checked, on those `kept`.

    A row without an outcome or a covariate still says whether its unit had adopted by then.
    """
    unit = pd.Index(pd.unique(given["unit"].values[kept])).get_indexer(given["unit"].values)
    raw, is_treated = given["treatment"].values, used["treatment"].values == 1
    treated, untreated = (np.isin(raw, raw[kept][arm]) for arm in (is_treated, ~is_treated))
    rows = (unit >= 0) & ~given["time"].missing & (treated | untreated)
    periods = read_periods(given["time"].take(rows).compact())
    timeline = find_adoption(periods, unit[rows], treated[rows])
    return replace(timeline, periods=replace(periods, of_row=periods.of_row[kept[rows]]))


def find_adoption(periods: Periods, unit: Ints, is_treated: Mask) -> Timeline:
    """Return the timeline of some rows."""
    n_units = int(unit.max()) + 1
    cohort, last_untreated = np.full(n_units, len(periods.steps)), np.full(n_units, -1)
    np.minimum.at(cohort, unit[is_treated], periods.of_row[is_treated])
    np.maximum.at(last_untreated, unit[~is_treated], periods.of_row[~is_treated])
    return Timeline(periods, cohort, last_untreated)
