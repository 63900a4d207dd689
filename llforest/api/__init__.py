"""The fitting functions, and the classes that they return."""

from llforest.api.causal import CausalForest, causal_forest, ll_causal_forest
from llforest.api.did import DiDForest, did_forest, ll_did_forest
from llforest.api.instrumental import (
    InstrumentalForest,
    instrumental_forest,
    ll_instrumental_forest,
)
from llforest.api.lm import LMForest, ll_lm_forest, lm_forest
from llforest.api.multi_arm_causal import (
    MultiArmCausalForest,
    ll_multi_arm_causal_forest,
    multi_arm_causal_forest,
)
from llforest.api.probability import ProbabilityForest, ll_probability_forest, probability_forest
from llforest.api.quantile import QuantileForest, ll_quantile_forest, quantile_forest
from llforest.api.regression import RegressionForest, ll_regression_forest, regression_forest

__all__ = [
    "CausalForest",
    "DiDForest",
    "InstrumentalForest",
    "LMForest",
    "MultiArmCausalForest",
    "ProbabilityForest",
    "QuantileForest",
    "RegressionForest",
    "causal_forest",
    "did_forest",
    "instrumental_forest",
    "ll_causal_forest",
    "ll_did_forest",
    "ll_instrumental_forest",
    "ll_lm_forest",
    "ll_multi_arm_causal_forest",
    "ll_probability_forest",
    "ll_quantile_forest",
    "ll_regression_forest",
    "lm_forest",
    "multi_arm_causal_forest",
    "probability_forest",
    "quantile_forest",
    "regression_forest",
]
