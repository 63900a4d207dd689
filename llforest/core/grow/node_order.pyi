from llforest.core.workspace import Workspace
from llforest.engine.columns import SortedColumns

RECORD_LEAD: int

class NodeOrder(Workspace):
    def __init__(self, columns: SortedColumns, capacity: int) -> None: ...
