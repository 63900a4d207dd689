"""The names of what a forest estimates at each point, and how they label its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from llforest._typing import Floats


@dataclass(frozen=True)
class Outputs:
    """One label for each output. `kind` says what they are, such as "contrast" or "class".

    Without a kind, there is only ever one output, and results are not labelled by it.
    """

    labels: Sequence[Any]
    kind: str | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def index(self) -> pd.Index:
        """The labels, named by their kind."""
        return pd.Index(self.labels, name=self.kind)

    def by_row(self, values: Floats, rows: pd.Index, name: Any) -> Any:
        """Copy rows x outputs into a frame, or for an only output into a Series called `name`."""
        if self.kind is None:
            return pd.Series(values[:, 0], rows, name=name, copy=True)
        return pd.DataFrame(values, rows, self.index, copy=True)

    def side_by_side(self, parts: dict[str, Floats], rows: pd.Index) -> pd.DataFrame:
        """Copy named arrays of rows x outputs into a frame, so that ``frame[name]`` gives one."""
        if not parts:
            return pd.DataFrame(index=rows)
        columns = pd.Index(list(parts))
        if self.kind is not None:
            columns = pd.MultiIndex.from_product([columns, self.index])
        frames = [pd.DataFrame(values, copy=True) for values in parts.values()]
        return pd.concat(frames, axis=1).set_axis(columns, axis=1).set_axis(rows)

    def stack(self, indexes: Sequence[pd.Index]) -> pd.Index:
        """Join one index for each output, with the outputs as a first level."""
        if self.kind is None:
            return indexes[0]
        keys = [
            (label, *(key if index.nlevels > 1 else [key]))
            for label, index in zip(self.labels, indexes, strict=True)
            for key in index
        ]
        return pd.MultiIndex.from_tuples(keys, names=[self.kind, *indexes[0].names])

    def repeat(self, names: Sequence[str]) -> pd.Index:
        """Return the same names for each output."""
        return self.stack([pd.Index(names)] * len(self))

    def about(self, output: int, sentence: str) -> str:
        """Say which output a sentence is about, if there are several."""
        if len(self) == 1:
            return sentence
        return f"{str(self.kind).capitalize()} {self.labels[output]!r}. {sentence}"
