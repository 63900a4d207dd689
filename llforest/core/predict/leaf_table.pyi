from llforest._typing import Array
from llforest.core.workspace import Workspace
from llforest.engine.forest import Forest
from llforest.engine.queries import Queries

class LeafTable(Workspace):
    def __init__(self, forest: Forest, queries: Queries, cancelled: Array) -> None: ...
