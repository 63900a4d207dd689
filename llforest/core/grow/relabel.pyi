from llforest.core.workspace import Workspace
from llforest.engine.growing import SplitRule
from llforest.options import Options

class Relabeller(Workspace):
    def __init__(
        self, rule: SplitRule, options: Options, capacity: int, outputs: int | None = None
    ) -> None: ...
