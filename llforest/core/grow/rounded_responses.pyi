from llforest.core.grow.node_order import NodeOrder
from llforest.core.grow.relabel import Relabeller
from llforest.core.workspace import Workspace

class RoundedResponses(Workspace):
    def __init__(self, order: NodeOrder, labels: Relabeller, penalty: float) -> None: ...
