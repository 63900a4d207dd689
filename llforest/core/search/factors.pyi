from llforest._typing import Floats, Ints
from llforest.core.workspace import Workspace

ABSENT: int
LINEAR: int
HINGE_UP: int
HINGE_DOWN: int
STEP_UP: int
STEP_DOWN: int

def product_values(columns: Floats, column: Ints, shape: Ints, knot: Floats) -> Floats: ...

class Bins(Workspace):
    def __init__(self, columns: Floats, shift: float) -> None: ...
    def best_factors(self, parent: Floats, residual: Floats) -> list[list[dict[str, float]]]: ...
