"""Torch's modes, and how a solve keeps its answer independent of them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from .threads import usable_threads


def wide_dtype(device: torch.device) -> torch.dtype:
    """The type of sums and small matrices: float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def device_of(value: object) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave the caller's `autocast` and `inference_mode` and record no graph, in this thread only."""
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    uncast = torch.autocast(device.type, enabled=False) if casting else contextlib.nullcontext()
    with usable_threads(), torch.inference_mode(False), torch.no_grad(), uncast:
        yield


@contextlib.contextmanager
def evaluating(module: object) -> Iterator[None]:
    """Put a module in eval mode, and give every submodule its own mode back afterwards."""
    if not isinstance(module, torch.nn.Module):
        yield
        return
    modes = [(part, part.training) for part in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def float32_is_reduced(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9 there is one switch for all devices
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("ieee", "none")


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, in float64 if the user lets float32 products run as TF32 or bfloat16.

    That switch is global and other threads may rely on it, so it is read and never set.
    """
    if a.dtype == torch.float32 and float32_is_reduced(a.device):
        wide = wide_dtype(a.device)
        return (a.to(wide) @ b.to(wide)).to(a.dtype)
    return torch.bmm(a, b) if a.ndim == b.ndim == 3 and len(a) == len(b) else a @ b
