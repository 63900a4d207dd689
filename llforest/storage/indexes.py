"""The caller's row labels, as arrays and JSON."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from llforest.errors import thread_filter

_TAGGED: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (Decimal, Decimal),
}
# pandas 2.2 renamed these frequencies, and no version reads both names without complaint.
_SYNONYMS = [
    *(("A", "Y", "YE"), ("AS", "YS"), ("BA", "BY", "BYE"), ("BAS", "BYS"), ("Q", "QE")),
    *(("BQ", "BQE"), ("M", "ME"), ("BM", "BME"), ("SM", "SME"), ("H", "h"), ("BH", "bh")),
    *(("T", "min"), ("S", "s"), ("L", "ms"), ("U", "us"), ("N", "ns")),
]


def _known_alias(frequency: str, parse: Callable[[str], Any]) -> str:
    """Return a frequency such as "2A-DEC" under the name that this version of pandas has for it."""
    parts = re.fullmatch(r"(-?\d*)([A-Za-z]+)(-\w+)?", frequency)
    if parts is None:
        return frequency
    for name in next((names for names in _SYNONYMS if parts[2] in names), ()):
        alias = f"{parts[1]}{name}{parts[3] or ''}"
        with thread_filter("error"), suppress(TypeError, ValueError, Warning):
            parse(alias)
            return alias
    return frequency


def _pack_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_pack_label(part) for part in label]
    if isinstance(label, str | int | float | np.integer | np.floating | np.bool_):
        return label
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    tags = [tag for tag, (kind, _) in _TAGGED.items() if isinstance(label, kind)]
    return {tags[0]: str(label)} if tags else str(label)


def _unpack_label(saved: Any) -> Any:
    if isinstance(saved, dict):
        [(tag, text)] = saved.items()
        return _TAGGED[tag][1](text)
    return tuple(map(_unpack_label, saved)) if isinstance(saved, list) else saved


def pack_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index. Labels of a type that this does not know become text."""
    saved: dict[str, Any] = {"names": [_pack_label(name) for name in index.names]}
    if isinstance(index, pd.MultiIndex):
        return saved | {
            "levels": [pack_index(index.get_level_values(k)) for k in range(index.nlevels)]
        }
    if isinstance(index, pd.RangeIndex):
        return saved | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories = pack_index(index.categories)
        return saved | {"codes": index.codes, "categories": categories, "ordered": index.ordered}
    if isinstance(index, pd.IntervalIndex):
        ends = [pack_index(index.left), pack_index(index.right)]
        return saved | {"ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return saved | {"periods": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        dtype = f"{index.dtype.kind}8[{index.unit}]"
        saved["freq"] = index.freqstr
        return saved | {"times": index.asi8, "dtype": dtype, "zone": zone and _zone_name(zone)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return saved | {"numbers": index.to_numpy()}
    dtype = str(index.dtype) if "[" not in str(index.dtype) else "object"
    return saved | {"labels": [_pack_label(label) for label in index], "dtype": dtype}


def _zone_name(zone: Any) -> str:
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def unpack_index(saved: dict[str, Any]) -> pd.Index:
    """Rebuild an index."""
    if "levels" in saved:
        index = pd.MultiIndex.from_arrays([unpack_index(level) for level in saved["levels"]])
    elif "range" in saved:
        index = pd.RangeIndex(*saved["range"])
    elif "codes" in saved:
        categories = unpack_index(saved["categories"])
        index = pd.Index(pd.Categorical.from_codes(saved["codes"], categories, saved["ordered"]))
    elif "ends" in saved:
        index = pd.IntervalIndex.from_arrays(*map(unpack_index, saved["ends"]), saved["closed"])
    elif "periods" in saved:
        index = pd.Index(
            pd.arrays.PeriodArray(
                saved["periods"], pd.PeriodDtype(_known_alias(saved["freq"], pd.PeriodDtype))
            )
        )
    elif "times" in saved:
        kind = np.dtype(saved["dtype"])
        if kind.kind not in "mM":
            raise ValueError("times are not times")
        index = pd.Index(saved["times"].astype(kind))
        if saved["zone"]:
            index = index.tz_localize("UTC").tz_convert(saved["zone"])
        # A custom calendar has no name to be rebuilt from.
        with suppress(ValueError):
            index.freq = saved["freq"] and _known_alias(saved["freq"], to_offset)
    elif "numbers" in saved:
        index = pd.Index(saved["numbers"])
    else:
        labels = [_unpack_label(label) for label in saved["labels"]]
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        # Before pandas 3, "str" is no dtype of its own, and would turn None into text.
        if saved["dtype"] != "str" or pd.Index(["a"]).dtype != object:
            index = index.astype(saved["dtype"])
    return index.set_names([_unpack_label(name) for name in saved["names"]])
