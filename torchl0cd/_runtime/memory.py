"""How much memory there is, and cutting work into pieces that fit."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

MIB = 1 << 20

#: A control group's limit, its statistics, and the one among them that counts what cannot be paged out.
_CONTROL_GROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)


def default_workspace(device: torch.device) -> int:
    return (1024 if device.type == "cuda" else 128) * MIB


def spans(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` items (and at least one) that cover `range(total)`."""
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def summed(parts: Iterable[Tensor]) -> Tensor:
    """The results of some runs, added into the first."""
    return functools.reduce(Tensor.add_, parts)


def concatenated(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, which a single run is spared."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def assembled(runs: Sequence[slice], compute: Callable[[slice], Tensor]) -> Tensor:
    """`compute` on each run, joined along the first axis.

    Each result is copied into place at once. Small tensors that wait in a list split the holes that large
    temporaries leave in the C heap, which can then grow with every run.
    """
    first = compute(runs[0])
    if len(runs) == 1:
        return first
    whole = first.new_empty((runs[-1].stop, *first.shape[1:]))
    whole[runs[0]] = first
    for run in runs[1:]:
        whole[run] = compute(run)
    return whole


def _number_in(file: str, label: str = "") -> int | None:
    """The number after `label` at the start of a line, if the file exists and has one."""
    try:
        found = re.search(rf"^{label}:?\s*(\d+)", Path(file).read_text(), re.MULTILINE)
    except OSError:
        return None
    return int(found[1]) if found else None


def _free_host_memory() -> float:
    free = math.inf
    if (kilobytes := _number_in("/proc/meminfo", "MemAvailable")) is not None:
        free = 1024 * kilobytes
    elif hasattr(os, "sysconf"):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit_file, statistics_file, label in _CONTROL_GROUPS:
        if (limit := _number_in(limit_file)) is not None:
            free = min(free, limit - (_number_in(statistics_file, label) or 0))
    return free


def free_memory(device: torch.device) -> float:
    """The bytes that this process could still get, or inf if the system does not say."""
    if device.type != "cuda":
        return _free_host_memory()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def require_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    """Refuse a request above the device's free memory. Small ones are not worth asking about."""
    if needed > 64 * MIB and needed > (limit := free_memory(device)):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, above the limit of "
            f"{limit / 2**30:,.1f} GiB that is free on {device}; {remedy}"
        )
