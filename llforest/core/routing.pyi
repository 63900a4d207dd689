import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.workspace import Workspace

NODE: np.dtype[np.void]
SET_UNIT: float

class Router(Workspace):
    def __init__(self, matrix: Array, dtype: type) -> None: ...

class LinkRouter(Router):
    def __init__(self, x: Floats, most_nodes: int) -> None: ...

def leaf_starts(nodes: Array, sets: Ints, x: Floats) -> Ints: ...
