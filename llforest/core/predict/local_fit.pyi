from llforest._typing import Array, Floats, Ints
from llforest.engine.equation import Penalties
from llforest.engine.queries import Queries
from llforest.engine.smoother import Smoother

def estimate_path(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array
) -> Floats: ...
def estimate_slopes(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array
) -> Floats: ...
def estimate_with_variance(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array
) -> Floats: ...
def outcome_weights(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array, readout_row: int
) -> tuple[Floats, Ints, Ints]: ...
def squared_weights(
    smoother: Smoother, queries: Queries, penalties: Penalties, cancelled: Array
) -> Floats: ...
