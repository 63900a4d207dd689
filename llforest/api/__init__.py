"""The fitting functions, and the classes that they return."""

from llforest.api.causal import causal_forest, ll_causal_forest
from llforest.api.instrumental import instrumental_forest, ll_instrumental_forest
from llforest.api.quantile import ll_quantile_forest, quantile_forest
from llforest.api.regression import ll_regression_forest, regression_forest
from llforest.results.causal import CausalForest, InstrumentalForest
from llforest.results.quantile import QuantileForest
from llforest.results.regression import RegressionForest

__all__ = [
    "CausalForest",
    "InstrumentalForest",
    "QuantileForest",
    "RegressionForest",
    "causal_forest",
    "instrumental_forest",
    "ll_causal_forest",
    "ll_instrumental_forest",
    "ll_quantile_forest",
    "ll_regression_forest",
    "quantile_forest",
    "regression_forest",
]
