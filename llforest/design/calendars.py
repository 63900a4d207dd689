"""The ways in which numbers, dates or text may be counting periods."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from llforest._typing import Array, Floats
from llforest.design.columns import in_days

_PARTS_OF_YEAR = {2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_LETTERS = {"h": 2, "s": 2, "q": 4, "t": 4, "m": 12, "w": 52}
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {
    name: number
    for number, month in enumerate(_MONTH_NAMES, start=1)
    for name in (month, month[:3])
} | {"sept": 9}
_FIRST_YEAR, _LAST_YEAR = 1000, 2999
_DAYS_IN = {"weeks": 7.0, "months": 30.4, "years": 365.25}


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read some times: each one's `position` on a line, and the `unit` it is in.

    If it `has_holidays`, a gap is more likely one of those than an absent period. If it
    `is_order_only`, distances on the line mean nothing.
    """

    position: Floats
    unit: str = ""
    has_holidays: bool = False
    is_order_only: bool = False


def readings_of_numbers(values: Floats) -> Iterator[Reading]:
    """Read numbers as they stand, and as codes such as 20154, 201512, 2015.4 or 20151231."""
    yield Reading(values)
    if values.min() <= 0 or values.max() >= 1e8:
        return
    is_whole = np.array_equal(values, values.round())
    if is_whole and values.min() >= _FIRST_YEAR * 10_000:
        dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        yield from () if dates.hasnans else readings_of_dates(in_days(dates.to_numpy()))
    for base in (10, 100):
        # A float32 is off in its eighth digit.
        codes = values if is_whole else values * base
        years, parts = np.divmod(codes.round(), base)
        are_years = _are_years(years) or (years.min() >= 1 and years.max() < 100)
        if are_years and np.abs(codes - codes.round()).max() < 0.05:
            # 1951 and 2001 are years far more often than weeks.
            limit = 13 if is_whole and _are_years(values) else base
            yield from _readings_of_parts(years, parts, [n for n in _PARTS_OF_YEAR if n < limit])


def readings_of_dates(days: Floats) -> Iterator[Reading]:
    """Read days since 1970, in local time, as they stand and by the calendar."""
    yield Reading(days)
    dates, gap = np.floor(days).astype("datetime64[D]"), np.diff(np.sort(days)).min()
    counts = {
        "weeks": (dates.astype(np.int64) + 3) // 7,
        "months": dates.astype("datetime64[M]").astype(np.int64),
        "years": dates.astype("datetime64[Y]").astype(np.int64),
    }
    for name, count in counts.items():
        if gap > _DAYS_IN[name] / 2:
            yield Reading(count.astype(float), name)
    if gap > _DAYS_IN["months"] / 2:
        yield from _without_idle_slots(counts["months"], 12, "months")
    elif gap > 0.5:
        yield from _working_days(dates)


def readings_of_text(labels: Sequence[str]) -> Iterator[Reading]:
    """Read labels such as "wave 10", "2020Q3" or "Mar 2020". Those in no clear order give none."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    # As text, "2015.1" and "2015.10" are two months.
    if np.isfinite(numbers).all() and len(set(numbers)) == len(labels):
        yield from readings_of_numbers(numbers)
    labels = [label.casefold() for label in labels]
    months = [[_MONTHS[w] for w in re.findall("[a-z]+", each) if w in _MONTHS] for each in labels]
    has_month = all(len(found) == 1 for found in months)
    shapes = {re.sub(r"[a-z]+" if has_month else "$^", "", re.sub(r"\d+", "0", v)) for v in labels}
    digits = [re.findall(r"\d+", label) for label in labels]
    if len(shapes) > 1 or not digits[0] or max(len(run) for v in digits for run in v) > 15:
        return
    runs = list(np.array(digits, dtype=float).T)
    if has_month:
        yield from _readings_with_months(runs, np.ravel(months))
    elif len(runs) == 1:
        yield from () if np.isfinite(numbers).all() else readings_of_numbers(runs[0])
    elif len(runs) == 2:
        yield from _readings_of_two_runs(runs[0], runs[1], shapes.pop())
    elif _are_years(runs[0]):
        yield from _readings_of_fields(runs)
    if len(runs) > 1 and not has_month and _are_years(runs[0]):
        # Whatever follows a year, the numbers give the order.
        ranks = np.unique(np.column_stack(runs), axis=0, return_inverse=True)[1]
        yield Reading(ranks.ravel().astype(float), is_order_only=True)


def _readings_with_months(runs: list[Floats], months: Array) -> Iterator[Reading]:
    years = [run for run in runs if _are_years(run)]
    days = [run for run in runs if not _are_years(run)]
    if len(years) == 1 and not days:
        yield from _readings_of_parts(years[0], months, [12])
    elif len(years) == len(days) == 1:
        yield from _readings_of_fields([years[0], months, days[0]])


def _readings_of_two_runs(first: Floats, second: Floats, shape: str) -> Iterator[Reading]:
    letter = re.search(r"(?<![a-z])([hsqtmw])0", shape)
    is_part_first = _are_years(second) or (letter is not None and letter.end() < shape.rindex("0"))
    if _are_years(first) and (_are_years(second) or np.array_equal((first + 1) % 100, second)):
        # A span of years, such as 2015-16, goes by its start.
        yield Reading(first)
    elif _are_years(first) or _are_years(second) or letter:
        years, parts = (second, first) if is_part_first else (first, second)
        named = [_LETTERS[letter[1]]] if letter and parts.max() <= _LETTERS[letter[1]] else []
        yield from _readings_of_parts(years, parts, named or list(_PARTS_OF_YEAR))


def _readings_of_fields(runs: list[Floats]) -> Iterator[Reading]:
    fields = dict(zip(("year", "month", "day", "hour", "minute", "second"), runs, strict=False))
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))
    yield from () if dates.hasnans else readings_of_dates(in_days(dates.to_numpy()))


def _readings_of_parts(years: Floats, parts: Array, lengths: Sequence[int]) -> Iterator[Reading]:
    """Read a year and its part, counted from one, for each number of parts that a year may have."""
    if not _are_years(years) and years.max() - years.min() > 70:
        # Two-digit years so far apart have crossed a century.
        years = years + 100 * (years < 50)
    for length in lengths:
        if parts.min() >= 1 and parts.max() <= length + (length == 52):
            long_years = np.unique(years[parts == 53])
            count = years * length + parts + np.searchsorted(long_years, years)
            name = f"a year and its {_PARTS_OF_YEAR[length]}"
            yield Reading(count, name)
            yield from _without_idle_slots(count.astype(np.int64), length, name)


def _working_days(dates: Array) -> Iterator[Reading]:
    """Skip weekends, or whichever days of the week are passed over time and again."""
    days = dates.astype(np.int64)
    if np.is_busday(dates).all():
        position = np.busday_count(dates.min(), dates).astype(float)
        yield Reading(position, "working days", has_holidays=True)
    yield from _without_idle_slots(days, 7, "days")


def _without_idle_slots(count: Array, cycle: int, name: str) -> Iterator[Reading]:
    """Skip the slots of a cycle, such as summer months, that are passed twice but never seen."""
    turns, slots = np.divmod(count, cycle)
    used = np.unique(slots)
    idle = np.setdiff1d(np.arange(cycle), used)
    passes = (count.max() - idle) // cycle - (count.min() - idle) // cycle
    position = turns * len(used) + np.searchsorted(used, slots)
    # With more than one period still absent, the idle slots may be chance.
    if len(idle) and passes.min() >= 2 and np.ptp(position) <= len(position):
        yield Reading(position.astype(float), f"{name}, without those that are never observed")


def _are_years(values: Floats) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)
