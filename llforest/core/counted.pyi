from llforest.engine.growing import GrowJob

from .node_order import NodeOrder
from .workspace import Workspace

class CountedColumns(Workspace):
    def __init__(self, order: NodeOrder, outputs: int, job: GrowJob) -> None: ...
