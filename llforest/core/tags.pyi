from .node_order import NodeOrder
from .relabel import Relabeller
from .workspace import Workspace

class Tags(Workspace):
    def __init__(self, order: NodeOrder, labels: Relabeller, penalty: float) -> None: ...
