"""An ensemble in a file. The members' products lie end to end, and so do their indices."""

from typing import Any

import numpy as np

from llforest._typing import Ints
from llforest.core.search.factors import STEP_DOWN
from llforest.engine.sample import Sample
from llforest.engine.stored_arrays import expect, floats, integers, narrow, pack_terms, unpack_terms
from llforest.global_fit import models
from llforest.global_fit.ensemble import N_FOLDS, Ensemble
from llforest.global_fit.models import MAX_FACTORS, N_CURVE_TERMS, GlobalModel, Indices, Products
from llforest.inference.random_effects import LevelEffects

_OF_BOTH = ("low", "high", "coefficients")


def pack_ensemble(ensemble: Ensemble) -> dict[str, Any]:
    """Return plain arrays."""
    members = ensemble.members
    products = models.joined([m.products for m in members])
    indices = models.joined([m.indices for m in members])
    return {
        "terms": pack_terms(ensemble.terms),
        "folds": ensemble.folds.ravel(),
        "products": {
            "counts": np.array([len(member.products.column) for member in members]),
            **{key: narrow(getattr(products, key).ravel()) for key in ("column", "shape")},
            **{key: getattr(products, key) for key in ("knot", *_OF_BOTH)},
        },
        "indices": {
            "counts": np.array([len(member.indices.weights) for member in members]),
            **{key: getattr(indices, key) for key in ("weights", "centre", *_OF_BOTH)},
        },
        "pooled": [
            {key: getattr(each, key) for key in ("column", "means", "covariances", "held_out")}
            | {"cells": narrow(each.cells)}
            for each in ensemble.pooled
        ],
    }


def unpack_folds(saved: Any, n_members: int, sample: Sample) -> Ints:
    """Return repeats x clusters."""
    folds = integers(saved, 0, N_FOLDS, "the global fit's folds", np.int8)
    n_clusters, fits = int(sample.clusters.max()) + 1, n_members > 0 and n_members % N_FOLDS == 0
    expect(fits and len(folds) == n_members // N_FOLDS * n_clusters, "its folds do not fit")
    return folds.reshape(-1, n_clusters)


def unpack_ensemble(saved: dict[str, Any], sample: Sample, n_outputs: int) -> Ensemble:
    """Rebuild an ensemble, with every index that a kernel reads in range."""
    terms = unpack_terms(saved["terms"], sample.x.shape[1])
    n_members = len(saved["products"]["counts"])
    folds = unpack_folds(saved["folds"], n_members, sample)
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
        GlobalModel(models.take(products, first), models.take(indices, second))
        for first, second in zip(product_slices, index_slices, strict=True)
    )
    # Formats before 8 pool nothing.
    pooled = [_unpack_levels(each, sample, n_outputs) for each in saved.get("pooled", ())]
    return Ensemble(terms, members, folds, tuple(pooled))


def _unpack_levels(saved: dict[str, Any], sample: Sample, n_outputs: int) -> LevelEffects:
    column, what = saved["column"], "a factor's pooled effects"
    expect(column in sample.factors.columns, f"{what} belong to no factor")
    n_slots = int(sample.factors.n_levels(sample.x.shape[1])[column]) + 1
    cells = integers(saved["cells"], 0, n_slots * (int(sample.clusters.max()) + 1), what)
    expect(len(cells) and np.all(np.diff(cells) > 0), f"{what} are out of order")
    return LevelEffects(
        column,
        floats(saved["means"], (n_slots, n_outputs), what, True),
        floats(saved["covariances"], (n_slots, n_outputs, n_outputs), what, True),
        cells,
        floats(saved["held_out"], (len(cells), n_outputs), what, True),
    )


def _slices(saved: Any, n_members: int, total: int) -> tuple[list[slice], int]:
    counts: Ints = integers(saved, 0, total + 1, "the members' sizes")
    expect(len(counts) == n_members and counts.sum() == total, "arrays differ in length")
    ends = np.cumsum(counts).tolist()
    return [slice(start, stop) for start, stop in zip([0, *ends[:-1]], ends, strict=True)], total
