"""Makes maketables put an average effect on the treatment's row, and say which average it is."""

import sys
from functools import cache
from typing import Any


def introduce(kind: type) -> None:
    """Teach maketables, if it is in use, to name a class's rows by ``model.exog_names``."""
    if (extractors := sys.modules.get("maketables.extractors")) is not None:
        _register(extractors, kind)


@cache
def _register(extractors: Any, kind: type) -> None:
    # Anything with params is claimed by the extractor for statsmodels, before any plug-in is
    # asked. Ours must so go first, which the public register_extractor cannot do.
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    general: Any = getattr(extractors, "StatsmodelsExtractor", None)
    if registry is None or general is None:
        return

    class Extractor(general):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, kind)

        def coef_table(self, model: Any) -> Any:
            names = dict(zip(model.params.index, model.model.exog_names, strict=True))
            return super().coef_table(model).rename(index=names)

        def depvar(self, model: Any) -> str:
            return str(model._found.outcome)

        def sample_split(self, model: Any) -> str | None:
            # This becomes the column's heading, under the outcome.
            return model._found.average_name or None

    registry.insert(0, Extractor())
