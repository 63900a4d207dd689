from llforest.core.workspace import Workspace
from llforest.engine.equation import Equation

class Ridge(Workspace):
    def __init__(self, equation: Equation) -> None: ...
