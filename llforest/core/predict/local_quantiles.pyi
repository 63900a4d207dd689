from llforest._typing import Array, Floats
from llforest.engine.equation import Penalties
from llforest.engine.queries import Queries
from llforest.engine.smoother import Smoother

LARGEST_WHOLE_LEAF: int

def quantile_path(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array, levels: Floats
) -> Floats: ...
