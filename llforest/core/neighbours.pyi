from llforest._typing import Array, Floats
from llforest.engine.forest import Forest
from llforest.engine.queries import Queries

from .leaf_table import LeafTable

class Neighbours(LeafTable):
    def __init__(
        self, forest: Forest, weight: Floats | None, queries: Queries, cancelled: Array
    ) -> None: ...
