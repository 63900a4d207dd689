"""Deals a Dask frame's rows into random blocks, and puts results back in the frame's order.

A row's block follows from the seed, and from its cluster or else its position. So it does not
depend on the workers, or on how the frame is partitioned.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Array, Ints
from llforest.design.columns import composed, read_column
from llforest.design.frames import column_of
from llforest.divided.blocks import Blocks, lazily
from llforest.engine.runner import Runner
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError

# The columns that travel with the user's.
_BLOCK, _POSITION, _LABEL = "__llforest_block", "__llforest_position", "__llforest_label"
# Up to this many clusters are dealt out in turn, so that no block is short of them by chance.
_FEW_CLUSTERS = 100_000


@dataclass(frozen=True, eq=False)
class Layout:
    """The frame's partitions begin at these `starts`, which end with the number of rows.

    `index` has no rows, and shows the type and the name of their labels.
    """

    starts: Ints
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Survey:
    """Some partitions' sizes and categories; and if they have few clusters, those as hashes."""

    sizes: list[int]
    categories: dict[Any, pd.CategoricalDtype]
    clusters: Array | None


@dataclass(frozen=True, eq=False)
class BlockFrame:
    """One block's rows, with each one's position in the user's frame."""

    frame: pd.DataFrame
    position: Ints

    def __sizeof__(self) -> int:
        return int(self.frame.memory_usage(deep=True).sum()) + self.position.nbytes


class Dealer:
    """Reads a Dask frame once to survey it, and once more to deal its rows."""

    def __init__(self, frame: Any, clusters: str | None, seed: int, runner: Runner) -> None:
        self._meta, self._partitions = frame._meta, Blocks(list(frame.to_delayed()), runner)
        self._clusters, self._salt = clusters, np.uint64(derive_seed(seed, "blocks"))
        surveys = self._partitions.map(_survey, clusters, self._salt)
        self.survey: Survey = surveys.fold("Counting rows", _joined)
        self.layout = Layout(np.cumsum([0, *self.survey.sizes]), self._meta.index)

    def deal(self, n_blocks: int) -> Blocks:
        """Return a `BlockFrame` for each block."""
        survey, starts = self.survey, self.layout.starts.tolist()
        shared = survey, self._clusters, self._salt, n_blocks
        label = lazily(_labelled, *shared)
        parts = list(map(label, self._partitions.parts, starts, survey.sizes))
        meta = _labelled(*shared, self._meta, 0, 0)
        blocks = _sorted_into(parts, meta, _BLOCK, range(n_blocks + 1))
        return self._partitions.holding(blocks).map(_block_frame, self.layout.index)


def _survey(clusters: str | None, salt: np.uint64, part: pd.DataFrame) -> Survey:
    kinds = {
        key: each for key, each in part.dtypes.items() if isinstance(each, pd.CategoricalDtype)
    }
    if clusters is None:
        return Survey([len(part)], kinds, None)
    hashes, is_known = _cluster_hashes(part, clusters, salt)
    return _joined([Survey([len(part)], kinds, hashes[is_known])])


def _joined(surveys: list[Survey]) -> Survey:
    categories: dict[Any, pd.CategoricalDtype] = {}
    for name, kind in (pair for each in surveys for pair in each.categories.items()):
        categories[name] = _with_both(name, categories.get(name, kind), kind)
    listed = [each.clusters for each in surveys if each.clusters is not None]
    clusters = np.unique(np.concatenate(listed)) if len(listed) == len(surveys) else None
    are_few = clusters is not None and len(clusters) <= _FEW_CLUSTERS
    sizes = [size for each in surveys for size in each.sizes]
    return Survey(sizes, categories, clusters if are_few else None)


def _with_both(name: Any, *kinds: pd.CategoricalDtype) -> pd.CategoricalDtype:
    """Join two partitions' categories, and keep any order that they agree on."""
    fewer, more = sorted(kinds, key=lambda each: len(each.categories))
    if list(more.categories[more.categories.isin(fewer.categories)]) == list(fewer.categories):
        return more
    if fewer.ordered or more.ordered:
        raise DataError(
            f"The partitions give {name!r} different ordered categories. Declare them once, with "
            "astype(pd.CategoricalDtype([...], ordered=True))."
        )
    # Each partition sorts the categories that it found, which is no order of the user's.
    return pd.CategoricalDtype(more.categories.union(fewer.categories))


def _cluster_hashes(part: pd.DataFrame, name: str, salt: np.uint64) -> tuple[Array, Array]:
    """Hash the labels as text, since 7 may be an integer in one partition and a float elsewhere."""
    series = column_of(part.rename(columns=str), name, "For clusters, the data")
    column = read_column(series, name, exact=True).as_factor()
    labels = np.array([*(str(composed(level)) for level in column.levels), ""], dtype=object)
    return _mixed(pd.util.hash_array(labels), salt)[column.codes], ~column.missing


def _mixed(numbers: Array, salt: np.uint64) -> Array:
    return np.asarray(pd.util.hash_array(numbers.astype(np.uint64) ^ salt))


def _labelled(
    survey: Survey,
    clusters: str | None,
    salt: np.uint64,
    n_blocks: int,
    part: pd.DataFrame,
    start: int,
    size: int,
) -> pd.DataFrame:
    """Return a partition with each row's block, position and label as columns."""
    if len(part) != size:
        raise DataError(
            "The Dask frame gave other rows when it was read again. If it is random, or its files "
            "are changing, write it to Parquet first."
        )
    position = np.arange(start, start + size)
    keys = _mixed(position, salt)
    if clusters is not None:
        hashes, is_known = _cluster_hashes(part, clusters, salt)
        turns = hashes if survey.clusters is None else np.searchsorted(survey.clusters, hashes)
        keys[is_known] = turns[is_known]
    own = {_BLOCK: (keys % np.uint64(n_blocks)).astype(np.int64), _POSITION: position}
    labelled = part.reset_index(drop=True)
    for name, shared in survey.categories.items():
        # Threads share the survey, and in older pandas an index's first lookup is not safe then.
        kind = pd.CategoricalDtype(shared.categories.copy(deep=True), shared.ordered)
        # pandas takes the same categories in another order for the same type, and would keep it.
        labelled[name] = labelled[name].astype(kind).cat.set_categories(kind.categories)
    return labelled.rename(columns=str).assign(**own, **{_LABEL: part.index.array})


def _sorted_into(parts: list[Any], meta: pd.DataFrame, key: str, ends: Sequence[int]) -> list[Any]:
    """Shuffle some frames' rows, so that the k-th has the keys from ``ends[k]`` up to the next."""
    import dask
    import dask.dataframe as dd

    # Dask would turn every column of objects into text, be they dates or booleans.
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(parts, meta, verify_meta=False)
        return list(frame.set_index(key, divisions=list(ends)).to_delayed())


def _with_labels(index: pd.Index, part: pd.DataFrame) -> pd.DataFrame:
    return part.drop(columns=_LABEL).set_axis(pd.Index(part[_LABEL]).rename(index.name))


def _block_frame(index: pd.Index, part: pd.DataFrame) -> BlockFrame:
    part = _with_labels(index, part.sort_values(_POSITION))
    return BlockFrame(part.drop(columns=_POSITION), np.array(part[_POSITION]))


def placed(values: Array, index: pd.Index, position: Ints) -> pd.DataFrame:
    """Return a block's rows x columns as `in_users_order` takes them."""
    frame = pd.DataFrame(values, dtype=float).rename(columns=str)
    return frame.assign(**{_POSITION: position, _LABEL: index.array})


def in_users_order(blocks: Blocks, layout: Layout, width: int) -> Blocks:
    """Turn `placed` frames into one for each of the user's partitions that has rows."""
    meta = placed(np.zeros((0, width)), layout.index, np.zeros(0, np.int64))
    parts = _sorted_into(blocks.parts, meta, _POSITION, np.unique(layout.starts).tolist())
    return blocks.holding(parts).map(_with_labels, layout.index)
