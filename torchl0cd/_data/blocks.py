"""Sums over the rows of a few chosen columns, whether those are cached or must be streamed."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._losses import Loss
from .._ops.protocol import ONES, ZEROS, Block, Observations
from .cache import RESERVED
from .design import Design


def _within(block: Block, rows: slice) -> slice:
    return slice(block.rows.start - rows.start, block.rows.stop - rows.start)


def _total(parts: Iterator[Tensor]) -> Tensor:
    return functools.reduce(Tensor.add_, parts)


class Columns(NamedTuple):
    """The K columns of each of U supports. Every sum is over rows of this rank, as in `Operations`.

    Cached columns stay valid until `find_columns` is next called without them.
    """

    design: Design
    index: Tensor  # (U, K): slots of the design's cache, or of the blocks that are streamed
    streamed: Tensor | None  # the keys that each block gathers, if the columns are not cached

    def take(self, which: Tensor) -> Columns:
        return self._replace(index=self.index[which])

    def _blocks(self, rows: slice | None) -> Iterator[Block]:
        design = self.design
        if self.streamed is None:
            for run in design.row_runs(self.index.shape[1] // 2, rows):
                yield Block(design.cache.store, self.index, run, run)
            return
        slots = torch.arange(RESERVED, RESERVED + len(self.streamed), device=design.device)
        for run in design.row_runs(max(len(slots), self.index.shape[1]), rows):
            length = run.stop - run.start
            values = design.cache.store.new_empty((RESERVED + len(slots), length))
            values[ZEROS] = 0
            values[ONES] = 1
            design.gather(self.streamed, run, values, slots)
            yield Block(values, self.index, slice(0, length), run)

    def logits(self, weights: Tensor, rows: slice) -> Tensor:
        parts = [self.design.ops.logits(block, weights) for block in self._blocks(rows)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 2)

    def gradient(self, slope: Tensor, rows: slice) -> Tensor:
        ops = self.design.ops
        return _total(ops.gradient(block, slope[..., _within(block, rows)]) for block in self._blocks(rows))

    def gradient_and_gram(self, slope: Tensor, curvature: Tensor, rows: slice) -> Tensor:
        """(U, D + K, K), in one pass."""
        ops = self.design.ops

        def sums(block: Block) -> Tensor:
            run = _within(block, rows)
            return torch.cat([ops.gradient(block, slope[..., run]), ops.gram(block, curvature[:, run])], 1)

        return _total(map(sums, self._blocks(rows)))

    def newton_terms(self, loss: Loss, observed: Observations, weights: Tensor) -> Tensor:
        ops = self.design.ops
        return _total(ops.newton_terms(block, loss, observed, weights) for block in self._blocks(None))


def find_columns(design: Design, source: Tensor, columns: Tensor, keep: bool = True) -> Columns:
    """The `columns` (U, K) of the data sets `source` (U,). With `keep`, they enter the cache if they fit."""
    keys = columns if design.sets == 1 else columns + source[:, None] * (design.features + 2)
    index = design.cache.find(keys, design.fill if keep else None)
    if index is not None:
        return Columns(design, index, None)
    real = (columns >= 0) & (columns < design.features)
    streamed, places = keys[real].unique(return_inverse=True)
    index = torch.where(columns < 0, ZEROS, ONES).masked_scatter(real, places + RESERVED)
    return Columns(design, index, streamed)
