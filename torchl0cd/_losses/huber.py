from __future__ import annotations

from torch import Tensor

from .base import Loss

#: The tails have no curvature, which would leave Newton without a step when most errors are large.
#: They get this share of delta / |error|, the curvature of iteratively reweighted least squares.
TAIL_SHARE = 0.1


class Huber(Loss):
    """(z - y)^2 / 2 up to an error of delta, and linear beyond."""

    name = "huber"
    targets = "real"

    def __init__(self, delta: float) -> None:
        self.parameter = delta

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        error = (z - y).abs()
        inner = error.clamp(max=self.parameter)
        return inner * (error - 0.5 * inner)

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        delta = self.parameter
        error = z - y
        tail = TAIL_SHARE * delta / error.abs().clamp(min=delta)
        return error.clamp(-delta, delta), tail.masked_fill(error.abs() <= delta, 1.0)

    def long_step_derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Over a long step, rows enter the quadratic zone: the reweighted curvature is an upper model."""
        delta = self.parameter
        error = z - y
        return error.clamp(-delta, delta), delta / error.abs().clamp(min=delta)
