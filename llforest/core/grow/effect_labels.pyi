from llforest._typing import Floats
from llforest.core.grow.relabel import Relabeller
from llforest.engine.growing import SplitRule
from llforest.options import Options

class EffectRelabeller(Relabeller):
    def __init__(
        self, rule: SplitRule, options: Options, capacity: int, variables: Floats, n_balanced: int
    ) -> None: ...
