"""Points at which to predict, cut into blocks of bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.terms import Terms


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of covariates. With `clusters`, trees that drew a row's cluster are left out."""

    x: Floats
    clusters: Ints | None = None

    def take(self, rows: Ints) -> "Points":
        """Return some of the points."""
        return Points(self.x[rows], None if self.clusters is None else self.clusters[rows])


@dataclass(frozen=True, eq=False)
class Queries:
    """One block of points, with their terms, as the kernels read it."""

    x: Floats
    terms: Floats
    clusters: Ints | None = None


@dataclass(frozen=True, eq=False)
class QueryBlocks(Sequence[Queries]):
    """Builds each block only when it is asked for."""

    points: Points
    terms: Terms
    blocks: list[Ints]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: Any) -> Any:
        block = self.points.take(self.blocks[index])
        x = np.ascontiguousarray(block.x)
        return Queries(x, self.terms.evaluate(x), block.clusters)
