"""Losses: a value and two derivatives in the logit. The rest of the package names no concrete loss."""

from __future__ import annotations

import functools
import math
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from . import _codes as codes


class Loss:
    """A convex function of one logit ``z`` and one target ``y``, applied entry by entry."""

    name: ClassVar[str]
    targets: ClassVar[Literal["real", "count", "binary", "class"]]
    #: Targets may be probabilities as well as labels.
    soft_labels: ClassVar[bool] = False
    #: The loss's case in the compiled kernels. With None, refits run in torch.
    code: ClassVar[int | None] = None
    #: The second derivative is the constant 1, so a quadratic model is exact.
    quadratic: ClassVar[bool] = False
    #: While no logit moves further than this, a step gains at most twice what the quadratic model says.
    reach: ClassVar[float] = 0.0
    #: Screening ignores rows whose two derivatives add up to less than this share of the mean curvature.
    negligible: ClassVar[float] = 0.0
    #: A mean loss above this is no close fit, whatever share of the constant model's it is.
    close: ClassVar[float] = math.inf
    #: A constant that the compiled kernels need, such as Huber's delta.
    parameter: float = 0.0

    @property
    def coupled(self) -> bool:
        """Whether the outputs of a problem share one loss term per row."""
        return self.targets == "class"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """The loss above its minimum over z. It is never negative, so tolerances can be relative."""
        raise NotImplementedError

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative, and the curvature that Newton steps use."""
        raise NotImplementedError

    @property
    def for_moves(self) -> Loss:
        """The loss whose derivatives rank additions, removals and exchanges."""
        return self

    def minimum(self, y: Tensor) -> Tensor:
        """What `value` leaves out."""
        return torch.zeros_like(y)

    def link(self, mean: Tensor) -> Tensor:
        """A good constant logit for targets with this mean."""
        return mean


class Squared(Loss):
    """(z - y)^2 / 2."""

    name = "squared"
    targets = "real"
    code = codes.SQUARED
    quadratic = True
    reach = math.inf

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return 0.5 * (z - y).square()

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return z - y, torch.ones_like(z)


class Huber(Loss):
    """(z - y)^2 / 2 up to an error of delta, and linear beyond."""

    name = "huber"
    targets = "real"
    code = codes.HUBER

    def __init__(self, delta: float) -> None:
        self.parameter = delta

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        error = (z - y).abs()
        inner = error.clamp(max=self.parameter)
        return inner * (error - 0.5 * inner)

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        delta, error = self.parameter, z - y
        tail = codes.HUBER_TAIL * delta / error.abs().clamp(min=delta)
        return error.clamp(-delta, delta), tail.masked_fill(error.abs() <= delta, 1.0)


class Logistic(Loss):
    """log(1 + exp(z)) - y z, for y in {0, 1}."""

    name = "logistic"
    targets = "binary"
    soft_labels = True
    code = codes.LOGISTIC
    negligible = 1.0
    reach = 1.0
    close = 0.05

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return F.softplus(z * (1 - 2 * y), threshold=40)

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        # Written in the probability of the wrong label, which keeps its precision on well-fitted rows.
        sign = 1 - 2 * y
        wrong = torch.sigmoid(z * sign)
        return wrong * sign, wrong * torch.sigmoid(-z * sign)

    @property
    def for_moves(self) -> Loss:
        return LogisticSecant()

    def link(self, mean: Tensor) -> Tensor:
        return torch.logit(mean, eps=1e-7)


class LogisticSecant(Logistic):
    """The logistic loss with a curvature for long steps: slope^2 / value, scaled to be exact at z = 0.

    A badly fitted row has almost no second derivative, so Newton's model promises far more than the row's
    whole loss and favours features that touch a few outliers. Here the promise is in proportion to the loss.
    """

    code = codes.LOGISTIC_SECANT

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        sign = 1 - 2 * y
        margin = (z * sign).clamp_(min=-codes.MAX_EXPONENT)
        wrong = torch.sigmoid(margin)
        return wrong * sign, (wrong / F.softplus(margin, threshold=40)).mul_(wrong).mul_(math.log(2))


class SquaredHinge(Loss):
    """max(0, 1 - s z)^2 with s = 2 y - 1."""

    name = "squared_hinge"
    targets = "binary"
    code = codes.SQUARED_HINGE
    close = 0.05

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 + z * (1 - 2 * y)).clamp(min=0).square()

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        sign = 1 - 2 * y
        slack = (1 + z * sign).clamp(min=0)
        return 2 * slack * sign, 2 * (slack > 0).to(z.dtype)

    def link(self, mean: Tensor) -> Tensor:
        return 2 * mean - 1


class Poisson(Loss):
    """exp(z) - y z."""

    name = "poisson"
    targets = "count"
    code = codes.POISSON
    reach = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        z = z.clamp(max=codes.MAX_EXPONENT)
        gap = z - y.masked_fill(y == 0, 1.0).log()
        return torch.where(y > 0, y * (gap.expm1() - gap), z.exp())

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate = z.clamp(max=codes.MAX_EXPONENT).exp()
        return rate - y, rate

    def minimum(self, y: Tensor) -> Tensor:
        return y - torch.xlogy(y, y)

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-12).log()


class Multinomial(Loss):
    """Softmax cross-entropy. Logits and one-hot targets are (..., classes, rows)."""

    name = "multinomial"
    targets = "class"
    soft_labels = True
    negligible = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """One term per row, (..., 1, rows). Summing only the wrong classes keeps small losses precise."""
        shifted = z - z.amax(-2, keepdim=True)
        own = (shifted * y).sum(-2, keepdim=True)
        wrong = shifted.exp_().addcmul_(shifted, y, value=-1).sum(-2, keepdim=True)
        return F.softplus(wrong.log_().sub_(own), threshold=40)

    def derivatives(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature is the Hessian's diagonal."""
        p = torch.softmax(z, -2)
        r = torch.addcmul(p, p, y, value=-1)
        return r.addcmul_(y, r.sum(-2, keepdim=True), value=-1), p.addcmul_(p, p, value=-1)

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-12).log()

    def one_against_rest(self, z: Tensor) -> tuple[Loss, Tensor]:
        """With the other classes fixed, each class is a logistic problem: that loss and its offsets."""
        top, where = z.max(-2, keepdim=True)
        # The leader is left out of the sum, so that its own offset is no difference of near-equal terms.
        others = (z - top).exp_().scatter_(-2, where, 0.0)
        total = others.sum(-2, keepdim=True)
        rest = others.neg_().add_(total + 1).scatter_(-2, where, total.clamp(min=1e-30))
        return Logistic(), rest.log_().add_(top).neg_()


LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Squared, Logistic, Multinomial, SquaredHinge, Huber, Poisson)
}
REGRESSION = tuple(name for name, loss in LOSSES.items() if loss.targets in ("real", "count"))
CLASSIFICATION = tuple(name for name in LOSSES if name not in REGRESSION)


@functools.lru_cache(64)
def make_loss(name: str, huber_delta: float) -> Loss:
    """The same object each time, so that it can be the key of a cache."""
    return Huber(huber_delta) if name == Huber.name else LOSSES[name]()
