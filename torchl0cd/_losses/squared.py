from __future__ import annotations

import math

import torch
from torch import Tensor

from .base import Loss


class Squared(Loss):
    """(z - y)^2 / 2."""

    name = "squared"
    targets = "real"
    quadratic = True
    reach = math.inf

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return 0.5 * (z - y).square()

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return z - y, torch.ones_like(z)
