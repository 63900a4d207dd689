from llforest.core.workspace import Workspace

class QuantileFinder(Workspace):
    def __init__(self, capacity: int) -> None: ...
