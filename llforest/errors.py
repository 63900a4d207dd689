"""Errors and warnings."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from llforest.caller import calling_frame


class DataError(ValueError):
    """The data or the formula cannot be used as given."""


class OptionError(ValueError, TypeError):
    """An option is unknown, of the wrong type or out of range."""


class FileFormatError(ValueError):
    """A saved forest is damaged, too new, or needs code that was not allowed."""


class MemoryLimitError(ValueError, MemoryError):
    """The job would not fit in the available memory."""


class LLForestWarning(UserWarning):
    """The base of this package's warnings."""


class DataWarning(LLForestWarning):
    """The data was used, but perhaps not as intended."""


class NoEstimateWarning(LLForestWarning):
    """Some results are NaN, for the reason given."""


class OverlapWarning(LLForestWarning):
    """Some propensities are close to 0 or 1."""


class WeakInstrumentWarning(LLForestWarning):
    """The instrument barely moves the treatment."""


def warn(message: str, category: type[LLForestWarning]) -> None:
    """Issue a warning that points at the first line outside this package."""
    warnings.warn(message, category, stacklevel=calling_frame()[1])


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """Return a sentence that suggests the closest known name, or nothing."""
    by_key = {str(option).lower(): option for option in known}
    close = get_close_matches(str(name).lower(), by_key, n=1)
    return f" Did you mean {by_key[close[0]]!r}?" if close else ""


def some_of(values: Iterable[object], most: int = 5) -> str:
    """List the first few values for a message."""
    shown = [repr(getattr(value, "item", lambda v=value: v)()) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
