"""Checks that a column of labels is a real factor, and not numbers or IDs in disguise."""

import re
from collections import defaultdict
from string import ascii_lowercase

import numpy as np

from llforest._typing import Floats
from llforest.design.columns import Column, composed, require_finite
from llforest.errors import DataError, DataWarning, some_of, warn

_MISSING_CODES = {
    *("", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null"),
    *("#null!", "\\n", "._", *(f".{letter}" for letter in ascii_lowercase)),
}
_NUMBER = re.compile(
    r"[(<>]?[-+\u2212]?\s*[$€£¥₹]?\s*[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%$€£¥₹]?\)?", re.I
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T]\d.*)?")
_MOSTLY = 0.8
_FEW_LEVELS = 20


def _key(level: object) -> str:
    return " ".join(str(composed(str(level))).split()).casefold()


def is_missing_code(level: object) -> bool:
    """Whether a label is one that people type for a missing value."""
    return _key(level) in _MISSING_CODES


def check_factor(column: Column) -> None:
    """Raise, or warn, if the column should not simply become a factor."""
    name, n_levels = column.name, len(column.levels)
    refuse_disguises(column)
    check_spellings(column)
    n_rows = int((~column.missing).sum())
    too_many = n_levels > n_rows / (2 if column.kind == "category" else 3)
    if (too_many and n_levels > _FEW_LEVELS) or n_levels == n_rows > _FEW_LEVELS / 2:
        raise DataError(
            f"Column {name!r} has {n_levels} distinct labels in {n_rows} rows, so it looks like "
            f"an ID. Leave it out, pass it as clusters, or write C({name}) if it is a factor."
        )
    placeholders = [level for level in column.levels if is_missing_code(level)]
    if placeholders:
        warn(
            f"Column {name!r} has the labels {some_of(placeholders)}, which are used as levels of "
            f"their own. If they mean missing, replace them with NaN; if not, write C({name}).",
            DataWarning,
        )


def refuse_disguises(column: Column) -> None:
    """Raise if labels are numbers or dates that were read as text."""
    name = column.name
    labels = [level for level in column.levels if isinstance(level, str)]
    if len(labels) < len(column.levels) and labels:
        raise DataError(
            f"Column {name!r} mixes numbers with the text {some_of(labels)}, as missing-value "
            "codes or partial value labels do. Recode the text (for Stata files, read with "
            f"convert_categoricals=False), or write C({name}) if all are categories."
        )
    if column.kind == "category" and len(labels) <= _FEW_LEVELS:
        return
    labels = [label.strip() for label in labels if not is_missing_code(label)]
    for pattern, what, remedy in (
        (_DATE, "dates", "pd.to_datetime, giving the format"),
        (_NUMBER, "numbers", "read_csv's decimal, thousands and na_values, or pd.to_numeric"),
    ):
        matches = [label for label in labels if pattern.fullmatch(label)]
        if matches and len(matches) >= _MOSTLY * len(labels):
            odd = [level for level in column.levels if not _is_plain_number(level)]
            raise DataError(
                f"Column {name!r} holds {what} stored as text, such as {some_of(odd or matches)}. "
                f"Convert it with {remedy}; or write C({name}) if these are categories."
            )


def _is_plain_number(text: object) -> bool:
    return re.fullmatch(r"[-+]?\d+(\.\d*)?", str(text)) is not None


def check_spellings(column: Column) -> None:
    """Raise if two levels differ only by case or spaces."""
    spellings = defaultdict(list)
    for level in column.levels:
        spellings[_key(level)].append(level)
    for same in spellings.values():
        if len(same) > 1:
            raise DataError(
                f"Column {column.name!r} has levels that differ only by case or spaces: "
                f"{some_of(same)}. Merge them with .str.strip().str.lower(), or rename them."
            )


def check_modelled_labels(column: Column, role: str) -> None:
    """Raise if a label would become an arm or a class of its own by mistake."""
    check_spellings(column)
    for level in filter(is_missing_code, column.levels):
        raise DataError(
            f"The {role} {column.name!r} has the label {level!r}, which looks like a missing "
            "value. Replace it with NaN, or rename it."
        )


def numbers_in(column: Column, role: str, remedy: str = "Recode it.") -> Floats:
    """Return a column that must be numeric."""
    if column.is_factor and not any(isinstance(level, str) for level in column.levels):
        return np.array([*column.levels, np.nan], dtype=float)[column.codes]
    if column.is_factor:
        refuse_disguises(column)
    if column.kind not in ("number", "bool"):
        held = f"the labels {some_of(column.levels)}" if column.is_factor else f"{column.kind}s"
        raise DataError(f"{role} must be numeric, but {column.name!r} holds {held}. {remedy}")
    require_finite(column.values, column.name)
    return column.values
