"""What a head is fitted on: rows of embeddings, and whatever comes with each row."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from .._data.checks import as_tensor, is_sparse, to_device
from .._data.labels import without_ignored
from .._runtime import device_of


class Rows(NamedTuple):
    X: Any
    y: Tensor
    sample_weight: Tensor | None
    offset: Tensor | None

    def labelled(self) -> Rows:
        """Without the rows labelled -100. They are often padding, so they are many and may hold NaN."""
        _, ignored = without_ignored(self.y)
        if ignored is None or not isinstance(self.X, Tensor) or is_sparse(self.X) or ignored.all():
            return self
        kept = ~ignored.reshape(len(ignored), -1).all(1)
        return Rows._make(None if part is None else part[kept] for part in self)


def for_each_row(name: str, value: Any, X: Any, columns: int) -> Tensor | None:
    """`value` as (rows,) or (rows, columns) on the device of X, with leading dimensions folded."""
    if value is None:
        return None
    values = to_device(as_tensor(name, value), device_of(X))
    rows = X.shape[0]
    if values.numel() == rows:
        return values.flatten()
    if values.shape[-1:] == (columns,) and values.numel() == rows * columns:
        return values.reshape(rows, columns)
    raise ValueError(f"{name} has shape {tuple(values.shape)}; pass one per row, for {rows} rows")
