"""Puts the values of a time column in order, and counts the periods between them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.columns import Column
from llforest.errors import DataError, some_of

# Numbers this large with uneven gaps are taken for codes, such as 200112 and 200201.
_LEAST_CODE = 10_000


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct times in order, each row's position among them, and their `steps`.

    Steps count periods from the first, so a period that no row has still counts.
    """

    labels: Column
    of_row: Ints
    steps: Ints

    def names(self, positions: Ints) -> str:
        """List some periods for a message."""
        times = self.labels.take(positions).to_series(whole_as_int=True)
        is_date = self.labels.kind == "date"
        return some_of(str(t).removesuffix(" 00:00:00") if is_date else t for t in times)


def read_periods(time: Column) -> Periods:
    """Order numbers, dates, ordered categories, and text whose order is beyond doubt."""
    values = _text_as_numbers(time) if time.kind == "text" else time.values
    distinct, first, of_row = np.unique(values, return_index=True, return_inverse=True)
    if len(distinct) < 2:
        raise DataError(f"The time {time.name!r} has one value, and changes need at least two.")
    gaps, sizes = np.diff(distinct), np.ones(len(distinct) - 1)
    multiples = gaps / gaps.min()
    if time.kind in ("date", "duration"):
        # Months and years differ in length, so gaps are only about multiples of the usual one.
        sizes = np.maximum(1, np.round(gaps / np.quantile(gaps, 0.5, method="lower")))
    elif np.allclose(multiples, multiples.round(), 0, 0.02) and distinct[0] < _LEAST_CODE:
        sizes = multiples.round()
    steps = np.cumsum([0, *np.minimum(sizes, 1e9)]).astype(np.int64)
    return Periods(replace(time, values=time.values[first]), of_row, steps)


def _text_as_numbers(time: Column) -> Floats:
    """Read labels such as "wave 10" or "2020Q3". Their sorted order as text may well be wrong."""
    labels = [str(level) for level in time.levels]
    runs = [re.findall(r"\d+", label) for label in labels]
    is_alike = len({re.sub(r"\d+", "0", label) for label in labels}) == 1
    if is_alike and len(runs[0]) == 1 and len({int(run[0]) for run in runs}) == len(runs):
        return np.array([float(run[0]) for run in runs])[time.codes]
    if is_alike and all(run and len(run[0]) == 4 for run in runs):
        order = sorted(range(len(runs)), key=lambda k: list(map(int, runs[k])))
        return np.argsort(order).astype(float)[time.codes]
    raise DataError(
        f"The time {time.name!r} holds labels whose order is not clear ({some_of(time.levels)}). "
        "Convert it to numbers, to dates with pd.to_datetime, or to an ordered categorical."
    )
