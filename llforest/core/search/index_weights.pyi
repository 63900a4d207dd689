from llforest._typing import Floats
from llforest.core.search.index_curves import IndexCurves
from llforest.global_fit.task import TrainingRows

class IndexWeights(IndexCurves):
    noise: float
    criterion: float
    def __init__(
        self,
        rows: TrainingRows,
        fixed: Floats,
        knots: Floats,
        rounding: float,
        most_indices: int,
        columns: Floats,
    ) -> None: ...
    def add(self, start: Floats) -> None: ...
    def found_weights(self) -> Floats: ...
