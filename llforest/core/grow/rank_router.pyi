from llforest._typing import Array
from llforest.core.routing import Router

class RankRouter(Router):
    def __init__(self, records: Array, most_nodes: int) -> None: ...
