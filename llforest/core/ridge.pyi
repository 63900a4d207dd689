from llforest.engine.equation import Equation

from .workspace import Workspace

class Ridge(Workspace):
    def __init__(self, equation: Equation) -> None: ...
