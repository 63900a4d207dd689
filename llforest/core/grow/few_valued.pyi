from llforest.core.grow.node_order import NodeOrder
from llforest.core.workspace import Workspace
from llforest.engine.growing import GrowJob

class FewValuedColumns(Workspace):
    def __init__(self, order: NodeOrder, outputs: int, job: GrowJob) -> None: ...
