from llforest._typing import Floats
from llforest.engine.sampling import SamplingPlan

from .workspace import Workspace

class Sampler(Workspace):
    def __init__(self, plan: SamplingPlan, weight: Floats | None) -> None: ...
