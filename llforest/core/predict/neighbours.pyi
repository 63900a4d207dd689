from llforest._typing import Array, Floats
from llforest.core.predict.leaf_table import LeafTable
from llforest.engine.forest import Forest
from llforest.engine.queries import Queries

class Neighbours(LeafTable):
    def __init__(
        self, forest: Forest, weight: Floats | None, queries: Queries, cancelled: Array
    ) -> None: ...
