"""Every pandas dtype, reduced to a few kinds of column."""

import datetime
import numbers
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Array, Floats, Mask
from llforest.design.zones import zone_named, zone_of
from llforest.errors import DataError, some_of

Level = str | int | float | bool
KINDS = ("number", "bool", "date", "duration", "text", "category")
_LARGEST_EXACT_FLOAT = 2**53
_LARGEST_VALUE = 1e140


@dataclass(frozen=True, eq=False)
class Column:
    """A private copy of a column, as floats with NaN for missing.

    Dates and durations are days; dates with a time `zone` are days in UTC. Text and categories are
    positions in `levels`. `categories` lists all that were declared, whether in use or not.
    """

    name: str
    kind: str
    values: Floats
    levels: tuple[Level, ...] = ()
    categories: tuple[Level, ...] = ()
    zone: str | None = None
    is_ordered: bool = False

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

    @property
    def is_long_integers(self) -> bool:
        """Whether the values are numbers that are held as levels only to keep them exact."""
        is_integers = not self.categories and all(isinstance(each, int) for each in self.levels)
        return is_integers and any(abs(int(each)) > _LARGEST_EXACT_FLOAT for each in self.levels)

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

    def wall_times(self) -> pd.Series:
        """Return dates as a local clock shows them, or durations."""
        times = self.to_series()
        return times if self.zone is None else times.dt.tz_localize(None)

    def time_names(self) -> list[str]:
        """Return those as short text."""
        return [str(time).removesuffix(" 00:00:00") for time in self.wall_times()]

    def in_zone(self, zone: str | None) -> "Column":
        """Return dates as a column in that zone holds them. Those without one are its wall time."""
        if self.zone is not None or zone is None:
            return replace(self, zone=zone)
        # Of an hour that comes twice, the first is taken; of one that is skipped, the next.
        first = np.ones(len(self.values), bool)
        local = self.to_series().dt.tz_localize(zone_named(zone), first, "shift_forward")
        return replace(self, values=read_column(local, self.name).values, zone=zone)

    def to_series(self, whole_as_int: bool = False) -> pd.Series:
        """Return the values as a formula, or a reader, expects them."""
        if self.is_factor:
            return pd.Series(np.array([*self.levels, None], dtype=object)[self.codes], dtype=object)
        if self.kind in ("date", "duration"):
            elapsed = np.round(self.values * 86_400_000).astype("timedelta64[ms]")
            times = pd.Series(elapsed + np.datetime64(0, "ms") if self.kind == "date" else elapsed)
            if self.zone is None:
                return times
            return times.dt.tz_localize("UTC").dt.tz_convert(zone_named(self.zone))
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
    series = plain_series(series)
    if exact and _has_long_integers(series):
        codes, labels = pd.factorize(series, sort=True)
        return _factor(name, "category", codes, [int(label) for label in labels])
    if isinstance(series.dtype, pd.CategoricalDtype):
        column = _factor(name, "category", series.cat.codes.to_numpy(), series.cat.categories)
        categories = tuple(dict.fromkeys(_spelt_once(series.cat.categories)))
        return replace(column, categories=categories, is_ordered=bool(series.cat.ordered))
    if isinstance(series.dtype, pd.PeriodDtype):
        # A timestamp in nanoseconds cannot hold a period before 1677 or after 2262.
        seconds = series.array.asfreq(pd.offsets.Second(), "start").asi8
        return Column(name, "date", in_days(seconds.view("datetime64[s]")))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        days = in_days(np.asarray(series.dt.tz_convert(None)))
        return Column(name, "date", days, zone=zone_of(series))
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind not in "biuf":
        series = series.astype(object)
    held = pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype.kind == "b" or held == "boolean":
        return Column(name, "bool", _floats(series))
    if series.dtype.kind in "iuf" or series.isna().all():
        return Column(name, "number", _floats(series))
    if held in ("datetime64", "datetime", "date"):
        return Column(
            name, "date", in_days(_as_times(series, "datetime64[us]")), zone=zone_of(series)
        )
    if held in ("timedelta64", "timedelta"):
        return Column(name, "duration", in_days(_as_times(series, "timedelta64[us]")))
    if held != "string" and all(_is_number(value) for value in series.dropna()):
        return Column(name, "number", _floats(series))
    if held != "string":
        series = series.astype(object).map(as_level, na_action="ignore")
    codes, labels = pd.factorize(series)
    column = _factor(name, "text", codes, labels)
    return column.with_levels(sorted_levels(column.levels))


def plain_series(series: pd.Series) -> pd.Series:
    """Return a sparse column as a dense one, and an ordered Arrow dictionary as a categorical."""
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        return series.array.__arrow_array__().to_pandas()
    return series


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
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held not in ("integer", "decimal") or (present := series.dropna()).empty:
        return False
    # Databases hand long IDs over as decimals.
    is_whole = held == "integer" or all(v == v.to_integral() and v.is_finite() for v in present)
    return is_whole and max(int(present.max()), -int(present.min())) > _LARGEST_EXACT_FLOAT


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


def in_days(times: Array) -> Floats:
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


def composed(level: Level) -> Level:
    """Return a label with each accent joined to its letter. Some systems store them apart."""
    return unicodedata.normalize("NFC", level) if isinstance(level, str) else level


def _spelt_once(labels: Any) -> tuple[Level, ...]:
    """Return labels as they are spelt, unless one has its accents stored in two ways."""
    levels = [as_level(label) for label in labels]
    spellings = Counter(map(composed, set(levels)))
    return tuple(composed(each) if spellings[composed(each)] > 1 else each for each in levels)


def _factor(name: str, kind: str, codes: Array, labels: Any) -> Column:
    levels = _spelt_once(labels)
    column = Column(name, kind, np.where(codes < 0, np.nan, codes), levels)
    return column.with_levels(tuple(dict.fromkeys(levels))).compact()
