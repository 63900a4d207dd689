"""Brings documents in earlier formats up to the current one.

Arrays are only ever viewed, never copied, so this also serves an outline of placeholders.
"""

from typing import Any

import numpy as np

from llforest.errors import FileFormatError

_KEPT_FROM_1 = (
    *("format", "written_by", "family", "corrected", "given", "training", "x"),
    *("forest", "terms", "penalty", "uncorrected_error", "trials"),
)


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a document in the current format. The forest predicts what it did when saved."""
    if saved["version"] in (2, 3, 4):
        raise FileFormatError(f"No release wrote format {saved['version']}. Fit the forest again.")
    if saved["version"] == 1:
        saved = _from_1(saved)
    if saved["version"] == 5:
        saved = _from_5(saved)
    if saved["version"] == 6:
        saved = _from_6(saved)
    return _from_7(saved) if saved["version"] == 7 else saved


def _from_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 5. Format 1 has one output unless it has quantiles, and only a forest."""
    nuisances, trend = dict(saved["centring"] or {}), saved["detrending"]
    n_clipped = nuisances.pop("n_clipped", 0)
    out_of_bag, carried, spread = saved["out_of_bag"], saved["carried"], saved["spread"]
    return {key: saved[key] for key in _KEPT_FROM_1} | {
        "version": 5,
        "options": saved["options"] | {"global_fit": False},
        "arguments": {"quantiles": saved["quantiles"]} if saved["quantiles"] else {},
        "chosen": {
            **saved["settings"],
            "ll_split_lambda": trend["lam"],
            "ll_split_cutoff": trend["cutoff"],
            "ll_split_weight_penalty": trend["by_term"],
            "ll_lambda": saved["lambda"],
            "ll_weight_penalty": saved["by_term"],
            "ll_degree": saved["degree"],
        },
        "nuisances": {name: values for name, values in nuisances.items() if values is not None},
        "n_clipped": n_clipped,
        **dict.fromkeys(("unclipped", "local_share", "global_fit", "controls")),
        "split_terms": trend["terms"],
        "out_of_bag": out_of_bag[:, None] if out_of_bag.ndim == 1 else out_of_bag,
        "carried": None if carried is None else carried[:, None],
        "delta_variance": None if spread is None else spread[:, :1],
        "bias": None if spread is None else spread[:, 1:],
    }


def _from_5(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 6, which adds a timeline, time zones and cautions, and lists its learners."""
    training = saved["training"] | {
        part: [column | {"categories": (), "zone": None} for column in saved["training"][part]]
        for part in ("columns", "roles")
    }
    saved = saved | {"version": 6, "training": training, "timeline": None, "nuisance_cautions": ()}
    if blend := saved.pop("global_fit"):
        learners = [blend | {"name": name} for name in ("global fit", "constant")]
        blend = blend | {"learners": learners}
    return saved | {"blend": blend}


def _from_6(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 7, which adds precision weights, variance shares, the line, and provenance."""
    if blend := saved["blend"]:
        renamed = {"constant": "member means"}
        learners = [
            each | {"name": renamed.get(each["name"], each["name"])} for each in blend["learners"]
        ]
        blend = blend | {"learners": learners, "variance_shares": blend["shares"]}
    provenance = {"fitted_by": saved["written_by"], "nuisance_sources": ()}
    return saved | {"version": 7, "precision": None, "blend": blend} | provenance


def _from_7(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 8, whose trees can split factors into sets. This forest keeps its dummies."""
    no_sets = {"sets": np.zeros(0, np.int32), "set_starts": None}
    return saved | {"version": 8, "forest": saved["forest"] | no_sets}
