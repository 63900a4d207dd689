"""The arms' scores in an experiment that was randomised within blocks.

The blocks are the one fixed effect, and an arm's propensity is its share of the block. With those
exact shares, whatever is common to a block cancels.
"""

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.design.coding import Arms
from llforest.errors import DataWarning, OptionError, OverlapWarning
from llforest.families.parts.arm_scores import ArmScores
from llforest.families.parts.problem import Problem
from llforest.families.parts.scores import Caution

# If more of the weight is in blocks that lack an arm, that is warned of; or else refused.
_SOME_LACKING, _MOSTLY_LACKING = 0.1, 0.5
# Assignment follows the covariates if they explain this share of it, and clearly so.
_EXPLAINED, _LEVEL = 0.01, 1e-4


def block_scores(
    problem: Problem, arms: Arms, rows: Ints, effects: Floats, residual: Floats
) -> ArmScores:
    """Return the scores, given some rows' predicted `effects` and their demeaned `residual`."""
    column, *others = problem.data.columns_of("fixed_effects")
    if others or not problem.effects.is_unconfounded:
        raise OptionError(
            "Policies and potential outcome means need propensities, and these fixed effects leave "
            "none. They work for a treatment that was randomised within the groups of one."
        )
    block = np.unique(column.values[rows], return_inverse=True)[1]
    weight = problem.units.weight[rows]

    def in_block(values: Floats) -> Floats:
        totals = np.column_stack([np.bincount(block, weight * each) for each in values.T])
        return np.asarray((totals / np.bincount(block, weight)[:, None])[block])

    treated = problem.effects.treatment_values(problem.data)[rows]
    received = np.insert(treated, arms.baseline, 1 - treated.sum(axis=1), axis=1)
    shares = in_block(received)
    is_whole = np.asarray((shares > 0).all(axis=1))
    notes, cautions = _lacking(column.name, block, is_whole, weight)
    level = problem.nuisances["w_level"][rows]
    cautions += _confounded(problem, treated - in_block(treated), level - in_block(level), weight)

    inverse = np.divide(received, shares, out=np.zeros(shares.shape), where=shares > 0)
    noise = inverse - inverse[:, [arms.baseline]]
    corrections, sizes = noise * residual[:, None], np.bincount(block)[block, None]
    # Demeaning takes one part in n - 1 from the differences between the effects of a block's rows.
    restored = np.where(sizes > 2, (sizes - 1) / np.maximum(sizes - 2, 1), 1)
    corrections += (restored - 1) * (corrections - in_block(corrections))
    if np.mean(sizes[is_whole] == 2) > _SOME_LACKING:
        notes.append(
            "A pair says nothing of which of its two rows gains more. So where a rule tells them "
            "apart, its value rests on the forest's predictions, whose error is not counted."
        )
    untreated = problem.base.outcomes[rows, 0] - residual - (effects * treated).sum(axis=1)
    found = (
        untreated + inverse[:, arms.baseline] * residual,
        inverse[:, arms.baseline],
        np.insert(effects, arms.baseline, 0, axis=1) + corrections,
        noise,
    )
    padded = [np.zeros((len(problem.x), *each.shape[1:])) for each in found]
    for whole, part in zip(padded, found, strict=True):
        whole[rows] = part
    known = np.isin(np.arange(len(problem.x)), rows[is_whole])
    return ArmScores(padded[0], padded[1], padded[2], padded[3], known, notes, cautions)


def _lacking(
    name: str, block: Ints, is_whole: Mask, weight: Floats
) -> tuple[list[str], list[Caution]]:
    """Say what the propensities are, and who has none."""
    notes = [
        f"The treatment is taken as randomised within {name}, so propensities are the arms' shares "
        "there. Rows count alike, so differences need not equal the fixed-effects average."
    ]
    share = np.average(~is_whole, weights=weight)
    if share > _MOSTLY_LACKING:
        raise OptionError(
            "Policies and potential outcome means need propensities, and these fixed effects leave "
            f"none: {share:.0%} of the rows are in groups of {name} that lack an arm."
        )
    if not share:
        return notes, []
    left_out = (
        f"{np.sum(~is_whole)} rows are left out, as {len(np.unique(block[~is_whole]))} of the "
        f"groups of {name} lack an arm."
    )
    return (
        (notes, [(left_out, OverlapWarning)]) if share > _SOME_LACKING else ([*notes, left_out], [])
    )


def _confounded(
    problem: Problem, within: Floats, explained: Floats, weight: Floats
) -> list[Caution]:
    """Say so if the covariates predict the treatment within blocks."""
    from scipy.stats import chi2

    share = float(np.max(weight @ explained**2 / np.maximum(weight @ within**2, 1e-300)))
    count = weight.sum() ** 2 / np.sum(weight**2)
    if share < _EXPLAINED or chi2.sf(share * count, problem.adjusted.x.shape[1]) > _LEVEL:
        return []
    message = (
        f"The covariates explain {share:.0%} of the treatment within groups, which does not look "
        "randomised. The groups' shares are then no propensities, and these results rest on the "
        "model of the outcome. Consider the groups as a control, and not as a fixed effect."
    )
    return [(message, DataWarning)]
