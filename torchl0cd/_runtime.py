"""The conditions that every solve runs under: precision, autograd state, memory and progress."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

MIB = 1 << 20


def wide_dtype(device: torch.device) -> torch.dtype:
    """The type of sums and small matrices: float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def default_workspace(device: torch.device) -> int:
    return (1024 if device.type == "cuda" else 128) * MIB


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave the caller's `autocast` and `inference_mode` and record no graph, in this thread only."""
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    uncast = torch.autocast(device.type, enabled=False) if casting else contextlib.nullcontext()
    with torch.inference_mode(False), torch.no_grad(), uncast:
        yield


@contextlib.contextmanager
def evaluating(module: object) -> Iterator[None]:
    """Put a module in eval mode, and give every submodule its own mode back afterwards."""
    modes = (
        [(part, part.training) for part in module.modules()] if isinstance(module, torch.nn.Module) else []
    )
    try:
        if isinstance(module, torch.nn.Module):
            module.eval()
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def device_of(value: object) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


def _float32_is_reduced(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9 there is one switch for all devices
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("ieee", "none")


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, in float64 if the user lets float32 products run as TF32 or bfloat16.

    That switch is global and other threads may rely on it, so it is read and never set.
    """
    if a.dtype == torch.float32 and _float32_is_reduced(a.device):
        wide = wide_dtype(a.device)
        return (a.to(wide) @ b.to(wide)).to(a.dtype)
    return a @ b


def spans(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` items (and at least one) that cover `range(total)`."""
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def require_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    """Refuse a request that is larger than all of the device's memory."""
    if device.type == "cuda":
        limit = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, above the limit of "
            f"{limit / 2**30:,.1f} GiB on {device}; {remedy}"
        )


class _NoBar(contextlib.nullcontext):
    """Even a disabled tqdm takes a noticeable share of a small fit."""

    def __enter__(self) -> _NoBar:
        return self

    def update(self, count: int = 1) -> None:
        pass


def progress_bar(description: str, show: bool | None, unit: str = "steps") -> Any:
    """With `show=None`, a bar that appears after two seconds, and only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        return _NoBar()
    return tqdm(desc=description, unit=f" {unit}", delay=0 if show else 2, leave=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep inside the package the cause was found."""
    package, level = str(Path(__file__).parent) + os.sep, 1
    while sys._getframe(level).f_code.co_filename.startswith(package):
        level += 1
    warnings.warn(message, category, stacklevel=level + 1)


def warn_unconverged(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # a slow import, seldom needed

    warn(message, ConvergenceWarning)
