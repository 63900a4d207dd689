from llforest._typing import Floats
from llforest.core.workspace import Workspace
from llforest.engine.sampling import SamplingPlan

class Sampler(Workspace):
    def __init__(self, plan: SamplingPlan, weight: Floats | None) -> None: ...
