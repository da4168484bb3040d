from __future__ import annotations

from torch import Tensor

from .base import MAX_EXPONENT, Loss


class Gamma(Loss):
    """y exp(-z) + z: the gamma likelihood with a log link."""

    name = "gamma"
    targets = "positive"
    reach = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        gap = (y.log() - z).clamp(max=MAX_EXPONENT)
        return gap.expm1() - gap

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        ratio = (y.log() - z).clamp(max=MAX_EXPONENT).exp()
        return 1 - ratio, ratio

    def minimum(self, y: Tensor) -> Tensor:
        return 1 + y.log()

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()
