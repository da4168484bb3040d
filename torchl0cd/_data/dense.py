"""Dense X: used in place, or converted a few rows at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._kernels import numba_sparse
from .._kernels.backend import Backend
from .._runtime import MIB, spans
from .checks import require_finite, working_dtype
from .design import Design
from .ranks import Ranks

#: An X up to this size stays in the CPU's cache, so each problem can afford its own passes.
_SMALL = 16 * MIB
#: A larger X with at most this share of non-zeros, such as word counts, is screened from a list of them.
_MOSTLY_ZERO = 0.04


class DenseDesign(Design):
    """X of shape (sets, rows, features), with any type and strides.

    X in the working type and in row order is never copied. Otherwise it is converted once if that is cheap
    or X is an ordinary array; large half-precision or `mapped` data is converted on each pass instead.
    """

    def __init__(self, X: Tensor, mapped: bool, backend: Backend, ranks: Ranks, workspace: int) -> None:
        dtype = working_dtype(X.dtype)
        sets, rows, features = X.shape
        super().__init__((sets, rows, features), dtype, X.device, backend, ranks, workspace)
        half = X.dtype in (torch.float16, torch.bfloat16)
        self.resident = not (mapped or half) or X.numel() * dtype.itemsize <= workspace // 4
        if self.resident and (X.dtype != dtype or not X.is_contiguous()):
            X = self._converted(X)
        self._X = X
        # The cache has at least twice the workspace, so `_open_cache` fills it with all of such an X.
        if backend.compiled and self.resident and self.dense_bytes <= min(_SMALL, workspace):
            self.small = X

    def _converted(self, X: Tensor) -> Tensor:
        out = self.backend.sums.empty(X.shape, self.dtype, self.device)
        if X.stride(2) <= X.stride(1):
            return out.copy_(X)
        for strip in spans(self.features, 256 if self.device.type == "cpu" else self.features):
            out[..., strip] = X[..., strip]  # column-major input: a strip at a time stays in cache
        return out

    def _pieces(self, rows: slice | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Runs of rows in the working type, with their place within `rows`."""
        X = self._X if rows is None else self._X[:, rows]
        if (X.dtype == self.dtype and X.is_contiguous()) or X.shape[1] == 0:
            yield slice(None), X.to(self.dtype)
            return
        step = self.workspace // (64 * self.sets * self.features)
        for run in spans(X.shape[1], step):
            yield run, X[:, run].to(self.dtype, memory_format=torch.contiguous_format)

    def _open_cache(self) -> None:
        super()._open_cache()
        # Looking for missing columns costs more than copying a small X, and off the CPU it is a sync.
        if self.cache.roomy and self.resident and (self.dense_bytes <= _SMALL or self.device.type != "cpu"):
            ids = torch.arange(self.sets * self.features, device=self.device)
            self._gather(ids, slice(0, self.rows), self.cache.store, slots := ids + 1)
            self.cache.complete(slots)

    def _reference_row(self) -> Tensor:
        """A median of a few rows, since one row alone may be a wild one that has no weight."""
        if self.rows == 0:
            return torch.zeros((self.sets, self.features), dtype=self.dtype, device=self.device)
        a, b, c = (self._X[:, row].to(self.dtype) for row in (0, self.rows // 2, -1))
        return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))

    def _moments(self, shift: Tensor, weights: Tensor, source: Tensor) -> Tensor:
        parts = (self.backend.sums.moments(X, shift, weights[:, run], source) for run, X in self._pieces())
        out = next(parts)
        for part in parts:
            out[:2] += part[:2]
            out[2] = torch.maximum(out[2], part[2])
        return out

    @functools.cached_property
    def _nonzeros(self) -> numba_sparse.Nonzeros | None:
        if self.backend.compiled and self.resident and self.sets == 1 and self.dense_bytes > _SMALL:
            return numba_sparse.nonzeros(self._X[0], _MOSTLY_ZERO)
        return None

    def _screen(self, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
        if self._nonzeros is not None:
            return numba_sparse.screen(self._nonzeros, self.center, self.gain, r, h)
        screen = self.backend.sums.screen
        parts = (
            screen(X, self.center, self.gain, source, r[:, run], None if h is None else h[:, run])
            for run, X in self._pieces()
        )
        out = next(parts)
        for part in parts:
            out += part
        return out

    def _gather(self, ids: Tensor, rows: slice, out: Tensor, slots: Tensor) -> None:
        for run, X in self._pieces(rows):
            self.backend.sums.gather(X, self.center, self.gain, ids, out, slots, run.start or 0)

    def require_finite(self) -> None:
        require_finite("X", self._X[0] if self.sets == 1 else self._X, self.dtype)
