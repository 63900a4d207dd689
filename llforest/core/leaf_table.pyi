from llforest._typing import Array
from llforest.engine.forest import Forest
from llforest.engine.queries import Queries

from .workspace import Workspace

class LeafTable(Workspace):
    def __init__(self, forest: Forest, queries: Queries, cancelled: Array) -> None: ...
