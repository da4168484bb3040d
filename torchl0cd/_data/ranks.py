"""The processes that share a fit. Alone, every method is the identity."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        """`device` is where this rank's data is."""
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, got {group!r}; "
                "pass torch.distributed.group.WORLD after init_process_group"
            )
        self.group = group
        self._gpu: torch.device | None = None
        if group is not None and dist.get_backend(group) == "nccl":  # which takes only CUDA tensors
            on_gpu = device is not None and device.type == "cuda"
            self._gpu = device if on_gpu else torch.device("cuda", torch.cuda.current_device())

    @property
    def alone(self) -> bool:
        return self.group is None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    def sum(self, values: Tensor) -> Tensor:
        """May overwrite `values`."""
        return self._reduce(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        """May overwrite `values`."""
        return self._reduce(values, "MAX")

    def _reduce(self, values: Tensor, operation: str) -> Tensor:
        if self.group is None:
            return values
        sent = values.to(self._gpu or values.device).contiguous()
        dist.all_reduce(sent, getattr(dist.ReduceOp, operation), self.group)
        return sent.to(values.device)

    def collect(self, item: Any) -> list[Any]:
        """Every rank's small Python `item`."""
        if self.group is None:
            return [item]
        items = [None] * dist.get_world_size(self.group)
        with contextlib.nullcontext() if self._gpu is None else torch.cuda.device(self._gpu):
            dist.all_gather_object(items, item, self.group)
        return items

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run local work that may fail. If it fails on one rank it raises on all, so that none hangs."""
        try:
            yield
        except Exception as error:
            self.collect(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.collect(None)):
            if message is not None:
                raise ValueError(f"rank {rank} of process_group failed with {message}")

    def require_same(self, facts: dict[str, Any]) -> None:
        first, *others = self.collect(facts)
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if other.get(name) != value:
                    raise ValueError(
                        f"{name} must be the same on every rank, got {value} on rank 0 and "
                        f"{other.get(name)} on rank {rank}; only the rows may differ"
                    )
