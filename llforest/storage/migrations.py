"""Brings documents in older formats up to the current one.

Arrays are only ever viewed, never copied, so this also serves an outline of placeholders.
"""

from typing import Any

_KEPT_FROM_2 = (
    *("format", "written_by", "family", "corrected", "options", "given", "training", "x"),
    *("forest", "terms", "penalty", "local_share", "uncorrected_error", "trials"),
)


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a document in the current format. The forest predicts what it did when saved."""
    if saved["version"] == 1:
        saved = _from_1(saved)
    if saved["version"] == 2:
        saved = _from_2(saved)
    if saved["version"] == 3:
        saved = _from_3(saved)
    if saved["version"] == 4:
        saved = _from_4(saved)
    return _from_5(saved) if saved["version"] == 5 else saved


def _from_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 neither shrinks weakly instrumented estimates nor keeps unclipped propensities."""
    centring = saved["centring"] and saved["centring"] | {"unclipped": None}
    return saved | {"version": 2, "centring": centring, "local_share": None}


def _from_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has one output unless it has quantiles, and its own names for some options."""
    nuisances, trend = dict(saved["centring"] or {}), saved["detrending"]
    n_clipped, unclipped = nuisances.pop("n_clipped", 0), nuisances.pop("unclipped", None)
    out_of_bag, carried, spread = saved["out_of_bag"], saved["carried"], saved["spread"]
    return {key: saved[key] for key in _KEPT_FROM_2} | {
        "version": 3,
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
        "unclipped": unclipped,
        "split_terms": trend["terms"],
        "out_of_bag": out_of_bag[:, None] if out_of_bag.ndim == 1 else out_of_bag,
        "carried": None if carried is None else carried[:, None],
        "delta_variance": None if spread is None else spread[:, :1],
        "bias": None if spread is None else spread[:, 1:],
    }


def _from_3(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has no global fit."""
    options = saved["options"] | {"global_fit": False}
    return saved | {"version": 4, "options": options, "global_fit": None}


def _from_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 4 has no controls."""
    return saved | {"version": 5, "controls": None}


def _from_5(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 5 has no timeline, time zones, unused categories or cautions on nuisances."""
    training = saved["training"] | {
        part: [column | {"categories": (), "zone": None} for column in saved["training"][part]]
        for part in ("columns", "roles")
    }
    return saved | {"version": 6, "training": training, "timeline": None, "nuisance_cautions": ()}
