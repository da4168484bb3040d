"""The sequential sweep of RCD-IHT: what every back end is given, and a probe to compare two of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _codes as codes

#: The most steps in the 1-D search of the exact model.
LINE_STEPS = 60


class Sweep(NamedTuple):
    """B problems `scale * sum(loss(A x, y)) + l2/2 |x|^2 + sum(lam * (x != 0))`, loss squared or logistic.

    Coordinate j moves to v = x_j - g_j / M_j if M_j / 2 * v^2 >= lam_j, and otherwise to zero. With `exact`,
    it moves to the minimiser of the objective itself plus M_j / 2 * step^2.
    """

    columns: Tensor  # (1 or B, p, n): A transposed
    y: Tensor  # (1 or B, n)
    curvature: Tensor  # (B, p): M
    lam: Tensor  # (B, p)
    order: Tensor  # (L,) int64: the coordinates to visit
    starts: Tensor  # (L,) int64: 1 where a block starts; its gradient is taken before any entry moves
    code: int = codes.SQUARED
    scale: float = 1.0
    l2: float = 0.0
    exact: bool = False
    nonnegative: bool = False  # not with `exact`


#: Updates x (B, p) and z = A x (B, n) in place. Both must be contiguous.
Sweeper = Callable[[Sweep, Tensor, Tensor], None]


def probe(candidate: Sweeper, reference: Sweeper, device: torch.device) -> float:
    """The largest difference between two back ends on a tiny problem of each kind."""
    generator = torch.Generator().manual_seed(0)
    columns = torch.randn(1, 5, 19, generator=generator, dtype=torch.float32, device="cpu").to(device)
    y = (columns[:, 0] + columns[:, 3] > 0).float()
    order = torch.arange(5, device=device)
    lam = torch.stack([torch.full_like(columns[0, :, 0], value) for value in (0.002, 0.02)])
    errors = []
    for code, exact in ((codes.SQUARED, False), (codes.LOGISTIC, False), (codes.LOGISTIC, True)):
        curvature = torch.full_like(lam, 0.01 if exact else 2.0)
        job = Sweep(columns, y, curvature, lam, order, torch.ones_like(order), code, 1 / 19, 0.01, exact)
        results = []
        for sweeper in (candidate, reference):
            x, z = torch.zeros_like(lam), lam.new_zeros((2, 19))
            sweeper(job, x, z)
            results.append(torch.cat([x, z], 1))
        errors.append((results[0] - results[1]).abs().max())
    return float(torch.stack(errors).max())
