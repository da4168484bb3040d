"""Spreading a kernel over the CPU's cores.

Never through Numba's `parallel=True`: it loads a second OpenMP, changes `torch.get_num_threads()` and kills
forked DataLoader workers.
"""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

#: Multiply-adds below which waking another thread costs more than it saves.
_WORTH_A_THREAD = 1_000_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _openmp_team() -> Any:
    """The entry point of the OpenMP runtime that torch itself uses, or None."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


@functools.cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One for each process, since no thread survives a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchl0cd")


def spread(run: Callable[[int, int], Any], count: int, work: float, pieces: int = 2) -> None:
    """Call `run(start, stop)` over `range(count)`, in `pieces` a thread; `work` counts multiply-adds.

    After each torch operation its OpenMP workers spin for milliseconds, so threads of our own would
    compete with them for the cores. Where it can, this borrows those workers instead.
    """
    threads = min(torch.get_num_threads(), count, 1 + int(work // _WORTH_A_THREAD))
    if threads <= 1:
        run(0, count)
        return
    parts = min(count, threads * pieces)
    queue = iter(range(parts))
    errors: list[BaseException] = []

    def drain(_: object = None) -> None:
        try:
            for part in queue:
                if not errors:
                    run(part * count // parts, (part + 1) * count // parts)
        except BaseException as error:  # Ctrl-C too: an exception cannot cross the C callback
            errors.append(error)

    if (team := _openmp_team()) is not None:
        team(_CALLBACK(drain), None, threads, 0)
    else:
        others = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
        drain()
        for other in others:
            other.result()
    if errors:
        raise errors[0]
