"""The sequential sweep of RCD-IHT, as every back end is given it."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._losses import Loss

#: The most steps in the 1-D search of the exact model.
LINE_STEPS = 60


class Sweep(NamedTuple):
    """B problems `scale * sum(loss(A x, y)) + l2/2 |x|^2 + sum(lam * (x != 0))`.

    Coordinate j moves to v = x_j - g_j / M_j if M_j / 2 * v^2 >= lam_j, and otherwise to zero. With `exact`,
    it moves to the minimiser of the objective itself plus M_j / 2 * step^2.
    """

    columns: Tensor  # (1 or B, p, n): A transposed
    y: Tensor  # (1 or B, n)
    curvature: Tensor  # (B, p): M
    lam: Tensor  # (B, p)
    order: Tensor  # (L,) int64: the coordinates to visit
    starts: Tensor  # (L,) int64: 1 where a block starts; its gradient is taken before any entry moves
    loss: Loss
    scale: float = 1.0
    l2: float = 0.0
    exact: bool = False
