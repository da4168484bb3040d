from __future__ import annotations

import torch
from torch import Tensor

from .base import MAX_EXPONENT, TINY_MEAN, Loss


class Poisson(Loss):
    """exp(z) - y z."""

    name = "poisson"
    targets = "count"
    reach = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        z = z.clamp(max=MAX_EXPONENT)
        gap = z - y.masked_fill(y == 0, 1.0).log()
        return torch.where(y > 0, y * (gap.expm1() - gap), z.exp())

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate = z.clamp(max=MAX_EXPONENT).exp()
        return rate - y, rate

    def minimum(self, y: Tensor) -> Tensor:
        return y - torch.xlogy(y, y)

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=TINY_MEAN).log()
