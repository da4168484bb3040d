"""The partition of x into blocks, and the orders in which they are visited."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.checks import whole_number

ORDERS = ("random", "shuffle", "cyclic", "greedy")


def _index_lists(blocks: Any, n: int) -> list[np.ndarray]:
    try:
        lists = [np.asarray(block.cpu() if isinstance(block, Tensor) else block) for block in blocks]
    except TypeError as error:
        raise TypeError(f"blocks must be a size or a list of index lists, got {blocks!r}") from error
    for number, block in enumerate(lists):
        if block.ndim != 1 or len(block) == 0 or block.dtype.kind not in "iu":
            raise ValueError(
                f"blocks[{number}] is {block.tolist()}; pass a non-empty list of integer indices"
            )
        if block.min() < 0 or block.max() >= n:
            raise ValueError(
                f"blocks[{number}] is {block.tolist()}, out of range; use indices from 0 to {n - 1}"
            )
    lists = [block.astype(np.int64) for block in lists]
    counts = np.bincount(np.concatenate([*lists, np.empty(0, np.int64)]), minlength=n)
    if counts.max() > 1:
        raise ValueError(f"blocks overlap: index {counts.argmax()} is listed twice; put each in one block")
    if counts.min() == 0:
        raise ValueError(f"blocks must cover every index, but {counts.argmin()} is missing; add it to one")
    return lists


class Partition:
    """Blocks of equal size form a *family*, whose steps have one shape and can be batched."""

    def __init__(self, blocks: Any, n: int, device: torch.device) -> None:
        if blocks is None or isinstance(blocks, numbers.Number):
            size = 1 if blocks is None else whole_number("blocks", blocks, 1)
            self._flat, self.sizes = np.arange(n), np.minimum(size, n - np.arange(0, n, size))
        else:
            lists = _index_lists(blocks, n)
            self._flat, self.sizes = np.concatenate(lists), np.array([len(block) for block in lists])
        self.count, self.device, self._starts = len(self.sizes), device, self.sizes.cumsum() - self.sizes
        owner, row = np.empty(n, np.int64), np.empty(self.count, np.int64)
        owner[self._flat] = np.repeat(np.arange(self.count), self.sizes)
        #: For each size, the blocks' numbers, and their coordinates (blocks, size).
        self.families: dict[int, tuple[Tensor, Tensor]] = {}
        for size in np.unique(self.sizes).tolist():
            members = np.flatnonzero(self.sizes == size)
            row[members] = np.arange(len(members))
            index = self._flat[self._starts[members, None] + np.arange(size)]
            self.families[size] = self.tensor(members), self.tensor(index)
        #: Block j is coordinate j.
        self.trivial = bool((owner == np.arange(n)).all())
        #: Each coordinate's block, and each block's row in its family and size.
        self.owner, self.row, self.size_of = self.tensor(owner), self.tensor(row), self.tensor(self.sizes)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def per_block(self, values: Tensor) -> Tensor:
        """Sum (B, n) within blocks."""
        if self.trivial:
            return values
        return values.new_zeros((len(values), self.count)).index_add_(1, self.owner, values)

    def coordinates(self, sequence: np.ndarray) -> tuple[Tensor, Tensor]:
        """The coordinates of a sequence of blocks, and a 1 where each block starts."""
        sizes = self.sizes[sequence]
        within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        order = self._flat[np.repeat(self._starts[sequence], sizes) + within]
        return self.tensor(order), self.tensor((within == 0).astype(np.int64))

    def sequence(self, order: str, generator: np.random.Generator) -> np.ndarray:
        """One epoch. It is drawn on the host, so every device and every batch member sees the same."""
        if order == "random":
            return generator.integers(self.count, size=self.count)
        return generator.permutation(self.count) if order == "shuffle" else np.arange(self.count)
