"""Fixed effects, as parts that any family for effects can take on."""

from dataclasses import replace
from typing import cast

from llforest.families.fixed_effects.notes import FixedEffectNotes
from llforest.families.fixed_effects.within_averages import WithinAverages
from llforest.families.fixed_effects.within_nuisances import WithinNuisances
from llforest.families.parts.family import Family
from llforest.families.parts.nuisances import EffectNuisances
from llforest.families.parts.scores import Conditioning
from llforest.tuning.nuisance_forests import within_variance

# What fixed effects leave of two arms is a dose, so w_hat is not a propensity.
_WITHIN = Conditioning("the covariates and the fixed effects", False, within_variance)


def with_fixed_effects(family: Family) -> Family:
    """Return the family whose nuisances and averages absorb the fixed effects."""
    assert family.scoring is not None
    return replace(
        family,
        nuisances=WithinNuisances(cast(EffectNuisances, family.nuisances)),
        scoring=replace(family.scoring, averages=WithinAverages, conditioning=_WITHIN),
        designs=(*family.designs, FixedEffectNotes()),
    )
