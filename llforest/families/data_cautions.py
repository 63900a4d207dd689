"""Flaws in the data that leave any family with a precise estimate of nothing."""

import numpy as np

from llforest.design.columns import Column
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.design.wild_codes import wild_amounts
from llforest.engine.sample import Sample
from llforest.errors import some_of
from llforest.families.few_rows import DOMINANCE_MEANS, dominance
from llforest.inference.leakage import copies_of
from llforest.inference.uncertainty import Units

_ROWS_CHECKED, _CELLS_CHECKED = 3000, 3_000_000


def data_cautions(
    data: TrainingData, roles: tuple[Role, ...], sample: Sample, units: Units
) -> list[str]:
    """Describe each such flaw. `sample` has the covariates and the controls."""
    modelled = [role.name for role in roles if role.is_modelled]
    weight = data.source.weights()
    used = np.flatnonzero(np.ones(len(data.source.index)) if weight is None else weight)
    found = [_wild_value(c.take(used)) for name in modelled for c in data.source.columns_of(name)]
    exposures = [c for name in modelled if name != "outcome" for c in data.columns_of(name)]
    # A perfect predictor misleads only where effects, or other variables' slopes, are read.
    if exposures or (data.from_formula and len(data.adjusted_design.table) > 1):
        found += _copies_of_outcome(data, exposures, sample, units)
    dominant = dominance(units)
    return [*filter(None, found), *([f"{dominant}, {DOMINANCE_MEANS}"] if dominant else [])]


def _wild_value(column: Column) -> str | None:
    if column.levels or not (codes := wild_amounts(column.values)):
        return None
    return (
        f"{column.name!r} is {some_of(codes)} in {np.isin(column.values, codes).sum()} rows, far "
        "from all its other values, and estimates rest largely on those rows. If that is a code "
        "for a missing value, replace it with NaN."
    )


def _copies_of_outcome(
    data: TrainingData, exposures: list[Column], sample: Sample, units: Units
) -> list[str | None]:
    outcome, names = data.roles["outcome"], data.adjusted_design.names
    count = min(_ROWS_CHECKED, max(200, _CELLS_CHECKED // max(1, len(names))))
    rows = np.flatnonzero(units.weight > 0)
    rows = np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False)
    found: list[str | None] = []
    # To predict a threshold from what it was cut from is harmless, but an effect on it vanishes.
    if copies := copies_of(outcome.values[rows], sample.x[rows], also_bins=bool(exposures)):
        harm = f"leaves no room for {'any effect' if exposures else 'the other covariates'}"
        found.append(
            f"The covariate {some_of(names[j] for j in copies)} appears to be the outcome "
            f"{outcome.name!r} in other units, or one is cut from the other. That {harm}. Take it "
            "out of the covariates."
        )
    for each in exposures:
        if copies_of(outcome.values[rows], each.values[rows, None], also_bins=True):
            found.append(
                f"{each.name!r} appears to be the outcome {outcome.name!r} in other units, or one "
                "is cut from the other. Its effect is then arithmetic, and says nothing of causes."
            )
    return found
