"""Choosing the kernels for a device, when a solve starts."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from types import ModuleType

import torch

from .._runtime import warn
from . import numba_sums, numba_sweep, torch_sums, torch_sweep
from .sweep import Sweeper, probe

NAMES = ("auto", "numba", "triton", "torch")


@dataclass(frozen=True)
class Backend:
    name: str
    sums: ModuleType
    sweep: Sweeper

    @property
    def compiled(self) -> bool:
        """Whether the Numba versions of the refit and of the search step apply."""
        return self.name == "numba"


NUMBA = Backend("numba", numba_sums, numba_sweep.sweep)
TORCH = Backend("torch", torch_sums, torch_sweep.sweep)


@functools.cache
def _triton(device: torch.device) -> Backend | str:
    """The Triton back end if it agrees with torch on this device, and otherwise what went wrong."""
    try:
        from . import triton_sweep

        error = probe(triton_sweep.sweep, torch_sweep.sweep, device)
    except Exception as failure:  # missing, no driver, no compiler: each raises its own type
        return f"{type(failure).__name__}: {failure}"
    if not error < 1e-4:
        return f"its result differs from the torch version by {error:.3g}"
    return Backend("triton", torch_sums, triton_sweep.sweep)


@functools.cache
def _triton_or_torch(device: torch.device) -> Backend:
    found = _triton(device)
    if isinstance(found, Backend):
        return found
    warn(f"The Triton kernel is not usable on {device} ({found}); using the slower torch version.")
    return TORCH


def select_backend(name: str, device: torch.device) -> Backend:
    if name == "auto":
        if device.type == "cuda":
            return _triton_or_torch(device)
        return NUMBA if device.type == "cpu" else TORCH
    if name == "torch":
        return TORCH
    if name == "numba" and device.type == "cpu":
        return NUMBA
    found = _triton(device) if name == "triton" else "it runs on the CPU only"
    if isinstance(found, str):
        raise RuntimeError(f"backend={name!r} is not usable on {device} ({found}); use backend='auto'")
    return found
