"""Ever larger sums of products, whose terms ``core/search/products.pyx`` chooses."""

from collections.abc import Iterator

import numpy as np

from llforest.core.search.factors import ABSENT, product_values
from llforest.core.search.products import ProductSelection
from llforest.global_fit.models import GlobalModel, Indices, Products
from llforest.global_fit.task import TrainingRows

# A term enters if its squared t statistic passes its cost times each of these in turn.
STRICTNESS = (1.1, 0.55, 0.22)
_FIRST_ROUNDS, _LATER_ROUNDS = 8, 4


def product_models(rows: TrainingRows, seed: int) -> Iterator[GlobalModel]:
    """Yield a model for each strictness."""
    selection = ProductSelection(rows, seed)
    for stage, strictness in enumerate(STRICTNESS):
        selection.grow(strictness, _LATER_ROUNDS if stage else _FIRST_ROUNDS)
        yield _refitted(selection, rows)


def _refitted(selection: ProductSelection, rows: TrainingRows) -> GlobalModel:
    """Refit under a ridge whose prior gives each term about the size that it was found with."""
    _, found, gram, pull, residual = selection.fit()
    (direction, column, shape, knot), n_blocks = selection.terms(), rows.n_blocks
    noise = residual @ residual / (len(residual) - len(found))
    penalty = np.concatenate([np.zeros(n_blocks), noise / found[n_blocks:] ** 2])
    sizes = rows.spread * np.linalg.solve(gram + np.diag(penalty), pull)
    sizes[0] += rows.centre
    values = product_values(rows.columns, column, shape, knot)
    # The columns are bounded already, but a product could still go far beyond what was seen.
    low, high = values.min(axis=1), values.max(axis=1)
    margin = (high - low) * (np.count_nonzero(shape != ABSENT, axis=1) == 1)
    coefficients = sizes[:, None] * rows.directions[direction]
    products = Products(column, shape, knot, low - margin, high + margin, coefficients)
    return GlobalModel(products, Indices.none(len(rows.columns), n_blocks))
