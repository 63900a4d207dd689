from .local_system import LocalSystem
from .workspace import Workspace

class LittleBags(Workspace):
    def __init__(self, system: LocalSystem) -> None: ...

def positive_mean(mean: float) -> float: ...
