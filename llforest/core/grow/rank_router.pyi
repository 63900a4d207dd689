from llforest.core.routing import Router
from llforest.engine.columns import SortedColumns

class RankRouter(Router):
    def __init__(self, columns: SortedColumns, most_nodes: int) -> None: ...
