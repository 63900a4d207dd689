from llforest.engine.columns import SortedColumns

from .workspace import Workspace

class NodeOrder(Workspace):
    def __init__(self, columns: SortedColumns, capacity: int) -> None: ...
