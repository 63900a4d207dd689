from llforest._typing import Array, Floats, Ints
from llforest.engine.forest import Forest
from llforest.engine.queries import Queries

from .workspace import Workspace

class Neighbours(Workspace):
    def __init__(
        self, forest: Forest, weight: Floats | None, queries: Queries, cancelled: Array
    ) -> None: ...

def first_tree_positions(forest: Forest, queries: Queries, cancelled: Array) -> Ints: ...
