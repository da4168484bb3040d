"""Sparse X, stored by column. Only the columns of a working set are ever expanded."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._kernels import numba_sparse
from .._kernels.backend import Backend
from .._kernels.cpu import arrays
from .._runtime import spans
from .checks import as_tensor, working_dtype
from .design import Design
from .ranks import Ranks


def _by_column(X: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Column pointers, row indices and values of a torch or SciPy matrix, with duplicates summed."""
    if isinstance(X, Tensor):
        X = X.detach() if X.layout == torch.sparse_coo else X.detach().to_sparse_coo()
        X = X.to(working_dtype(as_tensor("X", X).dtype)).t().coalesce()
        column, row = X.indices()
        return torch.searchsorted(column, torch.arange(len(X) + 1, device=X.device)), row, X.values()
    X = X.tocsc()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return as_tensor("X", X.indptr).long(), as_tensor("X", X.indices).long(), as_tensor("X", X.data)


def columns_of(X: Tensor, index: Tensor) -> Tensor:
    """`X[..., index]` as a dense tensor, whatever the layout of X."""
    if X.layout == torch.strided:
        return X.index_select(-1, index)
    return X.to_sparse_coo().index_select(-1, index).to_dense()


class SparseDesign(Design):
    dense = False

    def __init__(self, X: Any, backend: Backend, ranks: Ranks, workspace: int) -> None:
        self._starts, self._row, values = _by_column(X)
        dtype = working_dtype(values.dtype)
        super().__init__((1, X.shape[0], X.shape[1]), dtype, values.device, backend, ranks, workspace)
        self.checkable = min(self.features, 2048)
        # Centring is applied after the products, and that subtraction needs the wide type.
        self._values = values.to(dtype).to(self.wide)
        self._squares = self._values.square()

    def _products(self, left: Tensor, values: Tensor) -> Tensor:
        """(units, rows) times the matrix that holds `values`."""
        if len(values) == 0:
            return values.new_zeros((len(left), self.features))
        table = left.T.to(self.wide, memory_format=torch.contiguous_format).contiguous()
        return F.embedding_bag(self._row, table, self._starts[:-1], mode="sum", per_sample_weights=values).T

    def _reference_row(self) -> Tensor:
        return self._values.new_zeros((1, self.features))

    def _moments(self, shift: Tensor, weights: Tensor, source: Tensor) -> Tensor:
        column = torch.repeat_interleave(self._starts.diff(), output_size=len(self._row))
        extent = shift[0].scatter_reduce(0, column, self._values.abs(), "amax").expand(len(weights), -1)
        sums = [self._products(weights, values) for values in (self._values, self._squares)]
        return torch.stack([*sums, extent])

    def _screen(self, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
        if self.backend.compiled:
            nonzeros = numba_sparse.Nonzeros(*arrays(self._starts, self._row, self._values))
            return numba_sparse.screen(nonzeros, self.center, self.gain, r, h)
        center, gain = self.center.to(self.wide), self.gain.to(self.wide)
        sums = [(self._products(r, self._values) - r.sum(1, keepdim=True, dtype=self.wide) * center) * gain]
        if h is not None:
            raw = self._products(h, self._values)
            first = raw - h.sum(1, keepdim=True, dtype=self.wide) * center
            sums += [first * gain, (self._products(h, self._squares) - center * (raw + first)) * gain * gain]
        return torch.stack([part.to(self.dtype) for part in sums])

    def _gather(self, ids: Tensor, rows: slice, out: Tensor, slots: Tensor) -> None:
        for part in spans(len(ids), self.workspace // (64 * max(1, self.rows // 16))):
            column, slot = ids[part], slots[part]
            center, gain = self.center[0, column], self.gain[0, column]
            out[slot] = (-center * gain)[:, None]
            counts = self._starts[column + 1] - self._starts[column]
            owner = torch.repeat_interleave(counts)
            skipped = self._starts[column] - (counts.cumsum(0) - counts)
            entry = torch.arange(len(owner), device=self.device) + skipped[owner]
            row = self._row[entry]
            inside = (row >= rows.start) & (row < rows.stop)
            owner, values = owner[inside], self._values[entry[inside]].to(self.dtype)
            out[slot[owner], row[inside] - rows.start] = (values - center[owner]) * gain[owner]

    def require_finite(self) -> None:
        for entry in (~self._values.isfinite()).nonzero()[:1, 0].tolist():
            where = [int(self._row[entry]), int((self._starts <= entry).sum()) - 1]
            raise ValueError(
                f"X must be finite (no NaN or inf), got {self._values[entry].item()} at {where}; "
                "remove or replace such values"
            )
