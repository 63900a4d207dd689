from llforest._typing import Floats
from llforest.core.predict.local_system import LocalSystem
from llforest.core.workspace import Workspace

class PenaltyRuns(Workspace):
    def __init__(self, system: LocalSystem, ll_lambda: Floats) -> None: ...
