from llforest.core.grow.node_order import NodeOrder
from llforest.core.grow.relabel import Relabeller
from llforest.core.workspace import Workspace
from llforest.engine.columns import SortedColumns

class LevelOrder(Workspace):
    def __init__(self, order: NodeOrder, labels: Relabeller, columns: SortedColumns) -> None: ...
