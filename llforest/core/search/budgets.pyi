from llforest._typing import Array, Floats, Ints

def stump_bounds(
    order: Ints,
    sizes: Ints,
    cells: Array,
    starts: Ints,
    values: Floats,
    budget: float,
    least_rows: int,
    n_steps: int,
    cancelled: Array,
) -> Floats: ...
