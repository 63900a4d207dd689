from llforest.core.grow.node_order import NodeOrder
from llforest.core.grow.relabel import Relabeller
from llforest.core.workspace import Workspace
from llforest.engine.growing import GrowJob

class GainBounds(Workspace):
    def __init__(self, order: NodeOrder, labels: Relabeller, job: GrowJob) -> None: ...
