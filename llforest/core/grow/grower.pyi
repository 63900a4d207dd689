from llforest._typing import Array
from llforest.engine.growing import GrowJob

def grow_bags(
    job: GrowJob, first_bag: int, n_bags: int, cancelled: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array]: ...
