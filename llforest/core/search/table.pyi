from llforest.core.workspace import Workspace

class Table(Workspace):
    def __init__(self, n_rows: int) -> None: ...
