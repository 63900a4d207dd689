"""A global fit in a file. The members' products lie end to end, and so do their indices."""

from typing import Any

import numpy as np

from llforest._typing import Ints
from llforest.core.search.factors import STEP_DOWN
from llforest.engine.ensemble import N_FOLDS, Ensemble
from llforest.engine.global_model import (
    MAX_FACTORS,
    N_CURVE_TERMS,
    GlobalModel,
    Indices,
    Products,
    joined,
    take,
)
from llforest.engine.global_part import GlobalPart
from llforest.engine.sample import Sample
from llforest.storage.checks import expect, floats, integers, narrow, pack_terms, unpack_terms


def pack_global_part(part: GlobalPart) -> dict[str, Any]:
    """Return plain arrays."""
    members = part.ensemble.members
    products, indices = joined([m.products for m in members]), joined([m.indices for m in members])
    return {
        "shares": part.shares,
        "constants": part.constants,
        "forest_out_of_bag": part.forest_out_of_bag,
        "jackknife_factor": part.jackknife_factor,
        "terms": pack_terms(part.ensemble.terms),
        "folds": part.ensemble.folds.ravel(),
        "products": {
            "counts": np.array([len(member.products.column) for member in members]),
            "column": narrow(products.column.ravel()),
            "shape": narrow(products.shape.ravel()),
            "knot": products.knot,
            "low": products.low,
            "high": products.high,
            "coefficients": products.coefficients,
        },
        "indices": {
            "counts": np.array([len(member.indices.weights) for member in members]),
            "weights": indices.weights,
            "centre": indices.centre,
            "low": indices.low,
            "high": indices.high,
            "coefficients": indices.coefficients,
        },
    }


def unpack_global_part(saved: dict[str, Any], sample: Sample) -> GlobalPart:
    """Rebuild a global fit, with every index that a kernel reads in range."""
    terms, n_outputs = unpack_terms(saved["terms"], sample.x.shape[1]), sample.n_outputs
    n_clusters, n_members = int(sample.clusters.max()) + 1, len(saved["constants"])
    folds = integers(saved["folds"], 0, N_FOLDS, "the global fit's folds", np.int8)
    fits = n_members > 0 and n_members % N_FOLDS == 0
    expect(fits and len(folds) == n_members // N_FOLDS * n_clusters, "its folds do not fit")
    own = saved["products"]
    product_slices, count = _slices(own["counts"], n_members, len(own["low"]))
    codes = [
        integers(own[key], 0, stop, "the global fit's factors")
        for key, stop in (("column", len(terms)), ("shape", STEP_DOWN + 1))
    ]
    expect(all(len(each) == count * MAX_FACTORS for each in codes), "arrays differ in length")
    products = Products(
        column=codes[0].reshape(count, MAX_FACTORS),
        shape=codes[1].reshape(count, MAX_FACTORS),
        knot=floats(own["knot"], (count, MAX_FACTORS), "a knot", True),
        low=floats(own["low"], (count,), "a product's range"),
        high=floats(own["high"], (count,), "a product's range"),
        coefficients=floats(own["coefficients"], (count, n_outputs), "a product's size", True),
    )
    expect(np.all(products.low <= products.high), "a product's range is empty")
    own = saved["indices"]
    index_slices, count = _slices(own["counts"], n_members, len(own["low"]))
    centre, low, high = (
        floats(own[key], (count,), "an index", True) for key in ("centre", "low", "high")
    )
    weights = floats(own["weights"], (count, len(terms)), "an index", True)
    coefficients = floats(own["coefficients"], (count, N_CURVE_TERMS, n_outputs), "a curve", True)
    indices = Indices(weights, centre, low, high, coefficients)
    members = tuple(
        GlobalModel(take(products, first), take(indices, second))
        for first, second in zip(product_slices, index_slices, strict=True)
    )
    shares = floats(saved["shares"], (3,), "the shares", True)
    expect(shares.min() >= 0 and abs(shares.sum() - 1) < 1e-9, "its shares do not sum to one")
    return GlobalPart(
        Ensemble(terms, members, folds.reshape(-1, n_clusters)),
        floats(saved["constants"], (n_members, n_outputs), "the constants", True),
        shares,
        floats(saved["forest_out_of_bag"], (len(sample.x), n_outputs), "the forest's estimates"),
        floats(saved["jackknife_factor"], (n_outputs,), "the jackknife's factor", True),
    )


def _slices(saved: Any, n_members: int, total: int) -> tuple[list[slice], int]:
    counts: Ints = integers(saved, 0, total + 1, "the members' sizes")
    expect(len(counts) == n_members and counts.sum() == total, "arrays differ in length")
    ends = np.cumsum(counts).tolist()
    return [slice(start, stop) for start, stop in zip([0, *ends[:-1]], ends, strict=True)], total
