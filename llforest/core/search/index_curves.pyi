from llforest._typing import Floats
from llforest.core.search.table import Table
from llforest.global_fit.task import TrainingRows

class IndexCurves(Table):
    def __init__(
        self, rows: TrainingRows, fixed: Floats, knots: Floats, rounding: float, most_indices: int
    ) -> None: ...
    def found(self) -> tuple[Floats, Floats, Floats]: ...
