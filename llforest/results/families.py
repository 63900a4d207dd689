"""Which class holds each family of forest."""

from llforest.results.effects import CausalForest, InstrumentalForest
from llforest.results.forest import FittedForest
from llforest.results.quantile import QuantileForest
from llforest.results.regression import RegressionForest

FAMILIES: dict[str, type[FittedForest]] = {
    "regression": RegressionForest,
    "causal": CausalForest,
    "instrumental": InstrumentalForest,
    "quantile": QuantileForest,
}
