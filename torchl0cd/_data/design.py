"""The design: X behind implicit centring and scaling, and every sum over its rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.backend import Backend
from .._runtime import MIB, spans, wide_dtype
from .ranks import Ranks

_MISSING = -2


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

    #: Columns are cheap to keep: X is in memory, and the cache is no larger than X.
    resident = True
    dense = True
    #: How many features the exact check that ends a `lam` fit may expand into dense columns.
    checkable: int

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
        self.center = self.gain = self._cache = self._slots = self._owners = torch.empty(0)
        self._used, self._complete = 0, False

    @property
    def dense_bytes(self) -> int:
        return self.sets * self.planned_rows * self.features * self.dtype.itemsize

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
        source = torch.arange(count, device=self.device) // (count // self.sets)
        shift = self._reference_row().to(self.wide)
        if not ranks.alone:
            shift = ranks.sum(shift * (self.rows / sum(ranks.collect(self.rows))))
        for run, part in weights:
            parts.append(self._moments(shift, part, source[run]))
            totals.append(part.sum(1, keepdim=True, dtype=self.wide))  # 1 up to rounding
        sums = torch.cat(parts, 1)
        offset, square = ranks.sum(sums[:2]) / ranks.sum(torch.cat(totals))
        if not square.sum().isfinite():
            with ranks.together():
                self.require_finite()
            raise ValueError("X holds values too large to square, above 1e150; rescale those columns")

        shape = (self.sets, -1, self.features)
        offset, square, extent = offset.view(shape), square.view(shape), ranks.max(sums[2]).view(shape)
        mean, variance = offset + shift[:, None], square - offset.square()
        precision = torch.finfo(self.dtype)
        rounding = (precision.eps * mean).square() + 1e4 * torch.finfo(self.wide).eps * square
        usable = variance > rounding + (precision.tiny / precision.eps) ** 2
        variance = variance * usable

        center = mean.mean(1).to(self.dtype) if centred else torch.zeros_like(shift, dtype=self.dtype)
        mean = mean - center[:, None]
        gain = (variance + mean.square()).mean(1).rsqrt().masked_fill(~usable.any(1), 0.0).to(self.dtype)
        self.center, self.gain = center, gain
        self._open_cache()
        gain = gain[:, None].to(self.wide)
        extent = (extent + (shift - center).abs()[:, None]) * gain
        fields = (mean * gain, variance * gain * gain, extent, usable)
        return Profile(*(field.view(-1, self.features) for field in fields))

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

    def _open_cache(self) -> None:
        fit = 4 * self.workspace // (max(1, self.planned_rows) * self.dtype.itemsize)
        capacity = max(1, min(self.sets * self.features + 1, fit))
        self._cache = self.backend.sums.empty((capacity, self.rows), self.dtype, self.device)
        self._cache[0] = 1
        slots = torch.full((self.sets, self.features + 2), _MISSING, device=self.device)
        slots[:, -2], slots[:, -1] = 0, -1
        self._slots, self._used = slots.view(-1), 1
        self._owners, self._complete = torch.zeros(capacity, dtype=torch.long, device=self.device), False
        # Looking for missing columns costs more than copying a small X, and off the CPU it is a sync.
        if (
            self.caches_everything
            and self.resident
            and self.dense
            and (self.dense_bytes <= 4 * MIB or self.device.type != "cpu")
        ):
            columns = torch.arange(self.features, device=self.device).expand(self.sets, -1)
            self._complete = self.cached(torch.arange(self.sets, device=self.device), columns) is not None

    @property
    def caches_everything(self) -> bool:
        return len(self._cache) > self.sets * self.features

    def _keys(self, source: Tensor, columns: Tensor) -> Tensor:
        """Positions in the slot table. Padding lands on a set's last entry, where the table holds -1."""
        if self.sets == 1:
            return columns
        return columns + (source * (self.features + 2)).view(-1, *[1] * (columns.ndim - 1))

    def _ids(self, keys: Tensor) -> Tensor:
        return keys if self.sets == 1 else keys - 2 * (keys // (self.features + 2))

    def cached(self, source: Tensor, columns: Tensor, fetch: bool = True) -> tuple[Tensor, Tensor] | None:
        """A block that holds all rows of `columns` and their index in it, or None if they do not fit."""
        keys = self._keys(source, columns)
        index = self._slots[keys]
        if self._complete or index.numel() == 0 or index.min() > _MISSING:
            return self._cache, index
        if not fetch:
            return None
        missing = keys.masked_select(index == _MISSING).unique()
        end = min(self._used + len(missing), len(self._cache))
        slots = torch.arange(self._used, end, device=self.device)
        if len(slots) < len(missing):
            idle = torch.ones(self._used, dtype=torch.bool, device=self.device)
            idle[index.clamp(min=0)] = False
            evicted = idle.nonzero()[: len(missing) - len(slots), 0]
            if len(slots) + len(evicted) < len(missing):
                return None
            self._slots[self._owners[evicted]] = _MISSING
            slots = torch.cat([slots, evicted])
        self._gather(self._ids(missing), slice(0, self.rows), self._cache, slots)
        self._slots[missing], self._owners[slots], self._used = slots, missing, end
        return self._cache, self._slots[keys]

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
            block = self._cache.new_empty((len(keys) + 1, rows.stop - rows.start))
            block[0] = 1
            self._gather(self._ids(keys), rows, block, slots)
            yield rows, block, index
