"""The design: X behind implicit centring and scaling, and every sum over its rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels.backend import Backend
from .._kernels.cpu import arrays
from .._runtime import spans, wide_dtype
from .cache import ColumnCache, on_disk
from .ranks import Ranks


class Profile(NamedTuple):
    """Each feature under each row of sample weights: (weight rows, features)."""

    mean: Tensor  # of the normalised feature
    variance: Tensor  # of the normalised feature
    extent: Tensor  # a bound on its absolute value
    usable: Tensor  # not constant


class Design:
    """`sets` matrices of `rows` x `features`, seen as normalised columns (X - center) * gain.

    Column `features` is all ones, and column -1 is padding. A *unit* is one output of one problem, and
    `source` names its set. Subclasses say how X is stored; sums are added over the ranks here.
    """

    #: X is in memory, so keeping every candidate's column is cheap beside it.
    resident = True
    dense = True
    #: How many features the exact check that ends a `lam` fit may expand into dense columns.
    checkable: int
    #: Set by `normalise`: (sets, features) each, and the columns in use.
    center: Tensor
    gain: Tensor
    cache: ColumnCache
    #: X, if it is dense and so small that kernels can screen it for each problem, from a full cache.
    small: Tensor | None = None

    def __init__(
        self, shape: tuple[int, int, int], dtype: torch.dtype, device: torch.device,
        backend: Backend, ranks: Ranks, workspace: int,
    ) -> None:  # fmt: skip
        self.sets, self.rows, self.features = shape
        self.dtype, self.device, self.wide = dtype, device, wide_dtype(device)
        self.backend, self.ranks, self.workspace = backend, ranks, workspace
        self.checkable = self.features
        #: The largest shard. Chunk sizes use it, so that every rank makes the same calls.
        self.planned_rows = self.rows
        #: The rows of all ranks.
        self.total_rows = self.rows

    @property
    def dense_bytes(self) -> int:
        return self.sets * self.planned_rows * self.features * self.dtype.itemsize

    @property
    def arrays(self) -> list[Array]:
        """For kernels: X (without columns unless `small`), center, gain, the cache's store and places."""
        X = self.cache.store.new_empty((self.sets, self.rows, 0)) if self.small is None else self.small
        return arrays(X, self.center, self.gain, self.cache.store, self.cache.places)

    def row_runs(self, count: int) -> Iterator[slice]:
        """Runs of `count` vectors over the rows, a few of which fit in the workspace."""
        return spans(count, self.workspace // (64 * max(1, self.planned_rows)))

    def _reference_row(self) -> Tensor:
        """(sets, features): values near the data, subtracted before squares are summed."""
        raise NotImplementedError

    def _moments(self, shift: Tensor, weights: Tensor, source: Tensor) -> Tensor:
        raise NotImplementedError

    def _screen(self, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _gather(self, ids: Tensor, rows: slice, out: Tensor, slots: Tensor) -> None:
        """Write `rows` of the normalised columns `ids` (set * features + feature) to `out[slots]`."""
        raise NotImplementedError

    def require_finite(self) -> None:
        raise NotImplementedError

    def normalise(self, weights: Iterable[tuple[slice, Tensor]], count: int, centred: bool) -> Profile:
        """Set `center` and `gain`, from runs of the `count` rows of weights. The sets have equally many."""
        ranks, parts, totals = self.ranks, [], []
        source = torch.from_numpy(np.arange(count, dtype=np.int64) // (count // self.sets)).to(self.device)
        shift = self._reference_row().to(self.wide)
        if not ranks.alone:
            shift = ranks.sum(shift * (self.rows / self.total_rows))
        for run, part in weights:
            parts.append(self._moments(shift, part, source[run]))
            totals.append(part.sum(1, dtype=self.wide))  # 1 up to rounding
        sums, total = (parts[0], totals[0]) if len(parts) == 1 else (torch.cat(parts, 1), torch.cat(totals))
        if not ranks.alone:
            sums = torch.cat([ranks.sum(sums[:2]), ranks.max(sums[2:])])
        found = self.backend.sums.standardise(sums, ranks.sum(total), shift, centred, self.dtype)
        if found is None:
            with ranks.together():
                self.require_finite()
            raise ValueError("X holds values too large to square, above 1e150; rescale those columns")
        self.center, self.gain = found[:2]
        self._open_cache()
        return Profile(*found[2:])

    def screen(self, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
        """For every feature, the sum of r x, and given `h` those of h x and h x^2: (1 or 3, units, p)."""
        return self.ranks.sum(self._screen(source, r, h))

    def gram(self, source: Tensor, columns: Tensor, r: Tensor, h: Tensor, head: int) -> Tensor:
        """See `torch_sums.gram`."""
        out = None
        for rows, block, index in self.blocks(source, columns, keep=self.resident):
            part = self.backend.sums.gram(block, index, r[:, rows], h[:, rows], head)
            out = part if out is None else out.add_(part)
        assert out is not None
        return self.ranks.sum(out)

    @property
    def budget(self) -> int:
        """Bytes for one chunk of problems. Each chunk costs a pass over X, so a large X gets more."""
        return max(self.workspace, self.dense_bytes // 8 * self.dense)

    def _open_cache(self) -> None:
        column, columns = max(1, self.planned_rows) * self.dtype.itemsize, self.sets * self.features
        room = max(2 * self.workspace, self.dense_bytes // 2 * (self.dense and self.resident))
        capacity, store = min(columns + 1, max(1, room // column)), None
        larger = min(columns // 3, 32 * self.workspace // column)
        if not self.resident and self.device.type == "cpu" and capacity < larger:
            store = on_disk((larger, self.rows), self.dtype)
        if store is None:
            store = self.backend.sums.empty((capacity, self.rows), self.dtype, self.device)
        self.cache = ColumnCache(store, self.sets, self.features)

    def _keys(self, source: Tensor, columns: Tensor) -> Tensor:
        if self.sets == 1:
            return columns
        return columns + (source * (self.features + 2)).view(-1, *[1] * (columns.ndim - 1))

    def _ids(self, keys: Tensor) -> Tensor:
        return keys if self.sets == 1 else keys - 2 * (keys // (self.features + 2))

    def _fill(self, keys: Tensor, slots: Tensor) -> None:
        self._gather(self._ids(keys), slice(0, self.rows), self.cache.store, slots)

    def cached(self, source: Tensor, columns: Tensor, fetch: bool = True) -> tuple[Tensor, Tensor] | None:
        """A block that holds all rows of `columns` and their index in it, or None if they do not fit."""
        index = self.cache.find(self._keys(source, columns), self._fill if fetch else None)
        return None if index is None else (self.cache.store, index)

    def blocks(
        self, source: Tensor, columns: Tensor, keep: bool = True
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """`columns` as (rows, block, index): from the cache in one piece, or streamed in runs of rows."""
        if (whole := self.cached(source, columns, fetch=keep or self.rows == 0)) is not None:
            yield slice(0, self.rows), *whole
            return
        real = (columns >= 0) & (columns < self.features)
        keys, inverse = self._keys(source, columns)[real].unique(return_inverse=True)
        index = columns.clamp(max=0).masked_scatter(real, inverse + 1)
        slots = torch.arange(1, len(keys) + 1, device=self.device)
        for rows in spans(max(1, self.rows), self.workspace // (64 * (len(keys) + 1))):
            rows = slice(rows.start, min(rows.stop, self.rows))
            block = self.cache.store.new_empty((len(keys) + 1, rows.stop - rows.start))
            block[0] = 1
            self._gather(self._ids(keys), rows, block, slots)
            yield rows, block, index
