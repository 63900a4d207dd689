from llforest.engine.growing import GrowJob

from .node_order import NodeOrder
from .relabel import Relabeller
from .workspace import Workspace

class GainBounds(Workspace):
    def __init__(self, order: NodeOrder, labels: Relabeller, job: GrowJob) -> None: ...
