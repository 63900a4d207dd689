from llforest._typing import Array, Floats

def step(
    swept: Floats,
    chosen: Array,
    is_ready: Array,
    thresholds: Floats,
    n_rows: float,
    most_added: int,
    most_chosen: int,
) -> tuple[int, int]: ...
