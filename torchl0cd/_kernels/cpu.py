"""How Numba kernels are compiled, given their tensors, and spread over the CPU's cores."""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

# Reordered sums let loops vectorise. NaN and inf keep their meaning, which validation relies on.
OPTIONS: Any = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_UNWRAPPED = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

#: Multiply-adds below which waking another thread costs more than it saves.
_WORTH_A_THREAD = 1_000_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_IN = os.getpid()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if any cache folder is writable.

    Never `parallel=True`: it loads a second OpenMP, changes `torch.get_num_threads()` and kills forked
    DataLoader workers.
    """
    try:
        return numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    return numba.njit(**_UNWRAPPED)(function)


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that allocates nothing. It skips reference counts, which outweigh the work on few rows."""
    return numba.njit(**_UNWRAPPED | {"_nrt": False})(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A thin helper over large ones. On its own it would have them all optimised once more, for seconds."""
    return numba.njit(inline="always", **_UNWRAPPED)(function)


@functools.cache
def _openmp_team() -> Any:
    """The entry point of the OpenMP runtime that torch itself uses, or None."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchl0cd")


def spread(run: Callable[[int, int], Any], count: int, work: float, pieces: int = 4) -> None:
    """Call `run(start, stop)` over `range(count)` on torch's threads; `work` counts multiply-adds.

    After each torch operation its OpenMP workers spin for milliseconds, so threads of our own would
    compete with them for the cores. Where it can, this borrows those workers instead.
    """
    threads = min(torch.get_num_threads(), count, 1 + int(work // _WORTH_A_THREAD))
    if threads <= 1 or os.getpid() != _IMPORTED_IN:  # no thread survives a fork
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
        others = [_pool().submit(drain) for _ in range(threads - 1)]
        drain()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


def arrays(*tensors: Tensor) -> list[Array]:
    """C-ordered views. One layout means one compilation per kernel and type."""
    return [tensor.contiguous().numpy() for tensor in tensors]


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device | None = None) -> Tensor:
    """Through NumPy, which asks for huge pages: first writes are several times faster."""
    return torch.from_numpy(np.empty(tuple(shape), np.float32 if dtype == torch.float32 else np.float64))


def zeros(*shape: int) -> Tensor:
    return torch.from_numpy(np.zeros(shape))
