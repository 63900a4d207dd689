from llforest.core.predict.local_system import LocalSystem
from llforest.core.workspace import Workspace

class LittleBags(Workspace):
    def __init__(self, system: LocalSystem) -> None: ...

def positive_mean(mean: float) -> float: ...
