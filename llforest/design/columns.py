"""Every pandas dtype, reduced to a few kinds of column."""

import datetime
import numbers
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Array, Floats, Mask
from llforest.errors import DataError, some_of

Level = str | int | float | bool
KINDS = ("number", "bool", "date", "duration", "text", "category")
_LARGEST_EXACT_FLOAT = 2**53
_LARGEST_VALUE = 1e140


@dataclass(frozen=True, eq=False)
class Column:
    """A private copy of a column, as floats with NaN for missing.

    Dates and durations are days. Text and categories are positions in `levels`.
    """

    name: str
    kind: str
    values: Floats
    levels: tuple[Level, ...] = ()

    @property
    def is_factor(self) -> bool:
        """Whether the values are labels."""
        return self.kind in ("text", "category")

    @property
    def missing(self) -> Mask:
        """Where there is no value."""
        return np.isnan(self.values)

    @property
    def is_whole(self) -> bool:
        """Whether the values are whole numbers."""
        present = self.values[~self.missing]
        exact = (present == np.round(present)) & (np.abs(present) < _LARGEST_EXACT_FLOAT)
        return self.kind == "number" and bool(exact.all())

    def take(self, rows: Array) -> "Column":
        """Return some rows, with the same levels."""
        return replace(self, values=self.values[rows])

    def with_levels(self, levels: tuple[Level, ...]) -> "Column":
        """Recode a factor. A value outside the new levels becomes missing."""
        position = {level: index for index, level in enumerate(levels)}
        recode = np.array([*(position.get(level, np.nan) for level in self.levels), np.nan])
        return replace(self, values=recode[self.codes], levels=levels)

    @property
    def codes(self) -> Array:
        """A factor's values as integers, with -1 for missing."""
        return np.nan_to_num(self.values, nan=-1).astype(np.intp)

    @property
    def numbered(self) -> Array:
        """The distinct values as integers from zero, in the order that they first appear."""
        return np.asarray(pd.factorize(self.values)[0], dtype=np.int32)

    def compact(self) -> "Column":
        """Drop a factor's unused levels."""
        if not self.is_factor:
            return self
        return self.with_levels(tuple(self.levels[i] for i in np.unique(self.codes) if i >= 0))

    def as_factor(self) -> "Column":
        """Return the column with each distinct value as a level."""
        if self.is_factor:
            return self
        return read_column(self.to_series(whole_as_int=True).astype("category"), self.name)

    def to_series(self, whole_as_int: bool = False) -> pd.Series:
        """Return the values as a formula, or a reader, expects them."""
        if self.is_factor:
            return pd.Series(np.array([*self.levels, None], dtype=object)[self.codes], dtype=object)
        if self.kind in ("date", "duration"):
            elapsed = np.round(self.values * 86_400_000).astype("timedelta64[ms]")
            return pd.Series(elapsed + np.datetime64(0, "ms") if self.kind == "date" else elapsed)
        complete = not self.missing.any()
        series = pd.Series(self.values.copy())
        if self.kind == "bool":
            return series.astype(bool if complete else "boolean")
        if whole_as_int and self.is_whole:
            return series.astype(np.int64 if complete else "Int64")
        return series


Table = dict[str, Column]


def read_column(series: pd.Series, name: str, exact: bool = False) -> Column:
    """Copy a column of any dtype. Whatever is neither a number nor a time becomes a factor.

    With `exact`, so do integers that are too long for floats to keep apart.
    """
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if exact and _has_long_integers(series):
        series = series.astype("category")
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(name, "category", series.cat.codes.to_numpy(), series.cat.categories)
    if isinstance(series.dtype, pd.PeriodDtype):
        # A timestamp in nanoseconds cannot hold a period before 1677 or after 2262.
        seconds = series.array.asfreq(pd.offsets.Second(), "start").asi8
        return Column(name, "date", _days(seconds.view("datetime64[s]")))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind not in "biuf":
        series = series.astype(object)
    held = pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype.kind == "b" or held == "boolean":
        return Column(name, "bool", _floats(series))
    if series.dtype.kind in "iuf" or series.isna().all():
        return Column(name, "number", _floats(series))
    if held in ("datetime64", "datetime", "date"):
        return Column(name, "date", _days(_as_times(series, "datetime64[us]")))
    if held in ("timedelta64", "timedelta"):
        return Column(name, "duration", _days(_as_times(series, "timedelta64[us]")))
    if held != "string" and all(_is_number(value) for value in series.dropna()):
        return Column(name, "number", _floats(series))
    if held != "string":
        series = series.astype(object).map(as_level, na_action="ignore")
    codes, labels = pd.factorize(series)
    column = _factor(name, "text", codes, labels)
    return column.with_levels(sorted_levels(column.levels))


def sorted_levels(levels: tuple[Level, ...]) -> tuple[Level, ...]:
    """Return levels in an order that does not depend on how they were declared."""
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def require_finite(values: Floats, name: str) -> None:
    """Refuse infinities, and magnitudes whose squares would overflow."""
    extreme = (values > _LARGEST_VALUE) | (values < -_LARGEST_VALUE)
    if extreme.any():
        raise DataError(
            f"{name!r} is infinite or too large to use in {extreme.sum()} of its values "
            f"({some_of(np.unique(values[extreme]))}), as log(0) or division by zero would make "
            "it. Drop those rows, set the values to NaN, or use a transform such as np.log1p."
        )


def _has_long_integers(series: pd.Series) -> bool:
    is_integer = pd.api.types.infer_dtype(series, skipna=True) == "integer" and series.notna().any()
    present = series.dropna()
    return bool(is_integer and max(int(present.max()), -int(present.min())) > _LARGEST_EXACT_FLOAT)


def _as_times(series: pd.Series, dtype: str) -> Array:
    """Return NumPy times, in UTC. Going through pandas' nanoseconds would wrap distant ones."""
    if series.dtype.kind in "mM":
        return np.asarray(series)

    def plain(value: Any) -> Any:
        if isinstance(value, pd.Timestamp | pd.Timedelta):
            return value.to_numpy()
        if isinstance(value, datetime.datetime) and value.tzinfo is not None:
            return value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
        return value

    gaps = series.isna().to_numpy()
    return np.array([None if gap else plain(v) for v, gap in zip(series, gaps, strict=True)], dtype)


def _days(times: Array) -> Floats:
    """Return durations, or the time since 1970, in days."""
    elapsed = times.view(times.dtype.str.replace("M8", "m8"))
    return np.asarray(elapsed / np.timedelta64(1, "D"), dtype=np.float64)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _floats(series: pd.Series) -> Floats:
    if series.dtype.kind not in "biuf":
        series = series.astype(object).where(series.notna(), np.nan)
        return np.array(series, dtype=np.float64)
    return np.array(series.to_numpy(dtype=np.float64, na_value=np.nan))


def as_level(value: Any) -> Level:
    """Return a label as a plain string or number."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str | int | float) else str(value)


def _factor(name: str, kind: str, codes: Array, labels: Any) -> Column:
    levels = tuple(as_level(label) for label in labels)
    column = Column(name, kind, np.where(codes < 0, np.nan, codes), levels)
    return column.with_levels(tuple(dict.fromkeys(levels))).compact()
