"""Local linear forests: for means, quantiles, class probabilities and effects."""

import sys

from llforest import api
from llforest._version import __version__
from llforest.api import *  # noqa: F403
from llforest.errors import (
    DataError,
    DataWarning,
    FileFormatError,
    LLForestWarning,
    MemoryLimitError,
    NoEstimateWarning,
    OptionError,
    OverlapWarning,
    WeakInstrumentWarning,
)
from llforest.results.diagnostics import Balance, GroupProfiles, Sensitivity
from llforest.results.estimates import Estimates
from llforest.results.forest import load
from llforest.results.policy import PolicyTree

__all__ = [
    "Balance",
    "DataError",
    "DataWarning",
    "Estimates",
    "FileFormatError",
    "GroupProfiles",
    "LLForestWarning",
    "MemoryLimitError",
    "NoEstimateWarning",
    "OptionError",
    "OverlapWarning",
    "PolicyTree",
    "Sensitivity",
    "WeakInstrumentWarning",
    "__version__",
    "load",
]
__all__ += api.__all__

# Pickles of formats 1 and 2 look for `unpickle_forest` under this name.
sys.modules["llforest.storage.forests"] = sys.modules[load.__module__]
