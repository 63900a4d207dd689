"""Local linear forests: regression, causal, instrumental and quantile."""

from llforest._version import __version__
from llforest.api.causal import causal_forest, ll_causal_forest
from llforest.api.instrumental import instrumental_forest, ll_instrumental_forest
from llforest.api.quantile import ll_quantile_forest, quantile_forest
from llforest.api.regression import ll_regression_forest, regression_forest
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
from llforest.results.effects import CausalForest, InstrumentalForest
from llforest.results.estimates import Estimates
from llforest.results.quantile import QuantileForest
from llforest.results.regression import RegressionForest
from llforest.storage.forests import load

__all__ = [
    "CausalForest",
    "DataError",
    "DataWarning",
    "Estimates",
    "FileFormatError",
    "InstrumentalForest",
    "LLForestWarning",
    "MemoryLimitError",
    "NoEstimateWarning",
    "OptionError",
    "OverlapWarning",
    "QuantileForest",
    "RegressionForest",
    "WeakInstrumentWarning",
    "__version__",
    "causal_forest",
    "instrumental_forest",
    "ll_causal_forest",
    "ll_instrumental_forest",
    "ll_quantile_forest",
    "ll_regression_forest",
    "load",
    "quantile_forest",
    "regression_forest",
]
