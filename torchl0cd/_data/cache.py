"""Normalised columns that the search is working on, each contiguous in memory."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_MISSING = -2


def on_disk(shape: tuple[int, int], dtype: torch.dtype) -> Tensor | None:
    """A matrix in an unnamed temporary file, which the system can page out. None if there is no room."""
    try:
        with tempfile.TemporaryFile() as file:
            # Reserved now, since a full disk would otherwise kill the process on a later write.
            os.posix_fallocate(file.fileno(), 0, shape[0] * shape[1] * dtype.itemsize)
            return torch.from_numpy(np.memmap(file, f"f{dtype.itemsize}", "r+", shape=shape))
    except (OSError, AttributeError, ValueError):
        return None


class ColumnCache:
    """Slots of `store` (capacity, rows) for *keys*, set * (features + 2) + column.

    A set's last two keys are the column of ones, which is always in slot 0, and padding, which has slot -1.
    Column -1 lands on the last key of the set before, which is padding too.
    """

    def __init__(self, store: Tensor, sets: int, features: int) -> None:
        self.store, self._keys = store, sets * features
        store[0] = 1
        slots = torch.full((sets, features + 2), _MISSING, device=store.device)
        slots[:, -2], slots[:, -1] = 0, -1
        self.places = slots  # of each set's columns
        self._slots, self._owners, self._used = slots.view(-1), slots.new_zeros(len(store)), 1

    @property
    def roomy(self) -> bool:
        """Whether every column fits."""
        return len(self.store) > self._keys

    def complete(self, slots: Tensor) -> None:
        """Record that the store holds every column of every set, in these `slots`."""
        self._used = self._keys + 1
        self.places[:, :-2] = slots.view(len(self.places), -1)

    def find(self, keys: Tensor, fill: Callable[[Tensor, Tensor], None] | None) -> Tensor | None:
        """The slots of `keys`, or None. `fill(keys, slots)` writes the missing ones, if they fit."""
        index = self._slots[keys]
        if self._used > self._keys or index.numel() == 0 or index.min() > _MISSING:
            return index
        if fill is None:
            return None
        missing = keys.masked_select(index == _MISSING).unique()
        end = min(self._used + len(missing), len(self.store))
        slots = torch.arange(self._used, end, device=keys.device)
        if len(slots) < len(missing):
            idle = torch.ones(self._used, dtype=torch.bool, device=keys.device)
            idle[index.clamp(min=0)] = idle[0] = False
            evicted = idle.nonzero()[: len(missing) - len(slots), 0]
            if len(slots) + len(evicted) < len(missing):
                return None
            self._slots[self._owners[evicted]] = _MISSING
            slots = torch.cat([slots, evicted])
        fill(missing, slots)
        self._slots[missing], self._owners[slots], self._used = slots, missing, end
        return self._slots[keys]
