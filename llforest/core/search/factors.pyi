from llforest._typing import Floats, Ints

ABSENT: int
LINEAR: int
HINGE_UP: int
HINGE_DOWN: int
STEP_UP: int
STEP_DOWN: int

def fill_products(
    out: Floats, bases: Floats, base: Ints, columns: Floats, column: Ints, shape: Ints, knot: Floats
) -> None: ...
def best_factors(
    bins: object, parents: Floats, residual: Floats
) -> tuple[Floats, Ints, Floats]: ...
