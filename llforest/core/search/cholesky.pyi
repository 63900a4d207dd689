from llforest.core.workspace import Workspace

class Cholesky(Workspace):
    def __init__(self, capacity: int) -> None: ...
