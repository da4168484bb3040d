"""Steps on any objective. The gradient at the current point is kept, so an idle block costs no pass."""

from __future__ import annotations

import copy
from typing import TypeVar

import torch
from torch import Tensor

from .._runtime import spans
from .approximations import Accuracy, Block, Search, quadratic_step, times
from .oracle import reject_nan
from .problem import Method, Problem

#: Times that one step may raise its constant.
_RETRIES = 60
#: The largest support that the greedy order refits as a whole.
_LARGEST_REFIT = 256

Steps = TypeVar("Steps", bound="AutogradSteps")


class AutogradSteps:
    """A batch of solves. Steps replace tensors and never write into them."""

    backend = "autograd"
    #: Exact searches may stop early, because a refit will follow.
    rough = False

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.x, self.lam = problem.x, problem.lam
        self.value, self.gradient = problem.oracle.gradients(self.x)
        #: (B, blocks): the factor by which backtracking or the exact search has changed each constant.
        self.boost = self.x.new_ones((len(self.x), problem.partition.count))

    _FIELDS = ("x", "lam", "value", "gradient", "boost")

    def take(self: Steps, which: Tensor) -> Steps:
        part = copy.copy(self)
        vars(part).update({name: getattr(self, name)[which] for name in self._FIELDS})
        return part

    def put(self, which: Tensor, part: AutogradSteps) -> None:
        vars(self).update(
            {name: getattr(self, name).index_copy(0, which, getattr(part, name)) for name in self._FIELDS}
        )

    def accuracy(self) -> Accuracy:
        eps, size = torch.finfo(self.x.dtype).eps, (self.curvature * self.x.square()).amax(1)
        relative = max(4 * eps, 0.1 * min(self.method.tol, eps**0.5))
        return Accuracy(16 * eps * (self.value.abs() + size), relative * size.sqrt(), relative, self.rough)

    @property
    def curvature(self) -> Tensor:
        """(B, n)."""
        partition = self.problem.partition
        return self.method.diagonal * (self.boost if partition.trivial else self.boost[:, partition.owner])

    def _view(self, index: Tensor, curvature: Tensor) -> Block:
        x = self.x

        def objective(y: Tensor) -> Tensor:
            values = self.problem.oracle.values(x.scatter(1, index, y))
            reject_nan(values)
            return values

        own, gradient, lam = (part.gather(1, index) for part in (x, self.gradient, self.lam))
        return Block(index, own, gradient, lam, curvature, objective)

    def _block(self, size: int, number: Tensor) -> Block:
        """Member b's block `number[b]`."""
        partition = self.problem.partition
        row, boost = partition.row[number], self.boost.gather(1, number[:, None])
        H = self.method.table[size][row]
        return self._view(partition.families[size][1][row], H * (boost if H.ndim == 2 else boost[..., None]))

    def _scale(self, number: Tensor, factor: Tensor) -> None:
        self.boost = self.boost.scatter(
            1, number[:, None], self.boost.gather(1, number[:, None]) * factor[:, None]
        )

    def _move(self, index: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x = self.x.scatter(1, index, y)
        value, gradient = self.problem.oracle.gradients(x)
        reject_nan(value, gradient)
        return x, value, gradient

    def _on_supports(self, index: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """f and the block gradient at `y` (b, q, s), without holding b q copies of x."""
        if y.shape[1] == 1:
            _, value, gradient = self._move(index, y[:, 0])
            return value[:, None], gradient.gather(1, index)[:, None]
        member, parts = torch.arange(len(y), device=y.device).repeat_interleave(y.shape[1]), []
        for run in spans(len(member), self.problem.oracle.batch):
            own = index[member[run]]
            value, gradient = self.problem.oracle.gradients(
                self.x[member[run]].scatter(1, own, y.flatten(0, 1)[run])
            )
            reject_nan(value, gradient)
            parts.append((value, gradient.gather(1, own)))
        value, gradient = (torch.cat(part) for part in zip(*parts))
        return value.view(y.shape[:2]), gradient.view(y.shape)

    def _search(self, block: Block) -> Search:
        return Search(
            block,
            self.value,
            self.method.beta[block.index],
            self.accuracy(),
            lambda y: self._on_supports(block.index, y),
        )

    def exact_values(self, size: int, number: Tensor, penalised: bool) -> tuple[Block, Tensor]:
        """The block and its values after an exact step."""
        block = self._block(size, number)
        y, curvature = self._search(block).step(penalised)
        if size == 1:  # a better first guess for the next visit; a secant over a tiny step is only noise
            far = (block.gradient.abs() / block.curvature.sqrt())[:, 0] > 100 * self.accuracy().step
            self._scale(number, torch.where(far, (curvature / block.curvature[:, 0]).clamp(1e-6, 1e6), 1.0))
        return block, y

    def _propose(self, block: Block, penalised: bool) -> Tensor:
        approximation = self.method.approximation
        if isinstance(approximation, str):
            return quadratic_step(block, penalised)
        y = approximation(block)
        if not isinstance(y, Tensor) or y.shape != block.x.shape or not y.isfinite().all():
            found = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"approximation must return finite values shaped {tuple(block.x.shape)}, got {found}"
            )
        return y.detach().to(block.x.dtype)

    def step(self, size: int, number: Tensor, penalised: bool) -> None:
        """Update block `number[b]` of each member b. All these blocks have the same `size`."""
        if self.method.exact:
            block, y = self.exact_values(size, number, penalised)
            if not y.equal(block.x):
                self.x, self.value, self.gradient = self._move(block.index, y)
            return
        waiting = torch.ones_like(self.value, dtype=torch.bool)
        for _ in range(_RETRIES):
            block = self._block(size, number)
            y = torch.where(waiting[:, None], self._propose(block, penalised), block.x)
            if y.equal(block.x):
                return
            x, value, gradient = self._move(block.index, y)
            h, accuracy = y - block.x, self.accuracy()
            room, excess = (
                0.5 * (h * times(block.curvature, h)).sum(1),
                value - self.value - (block.gradient * h).sum(1),
            )
            if isinstance(self.method.approximation, str):
                # Near the optimum rounding hides an overshoot from the values, but not from the gradients.
                secant = 0.5 * ((gradient.gather(1, block.index) - block.gradient) * h).sum(1)
                overshoot = (secant > 1.9 * room) & (room.sqrt() > 30 * accuracy.step)
                waiting, excess = (excess > room + accuracy.noise) | overshoot, torch.fmax(excess, secant)
            else:
                price = (block.lam * ((y != 0).to(y.dtype) - (block.x != 0).to(y.dtype))).sum(1)
                waiting = value + price > self.value + accuracy.noise
            waiting = waiting & (h != 0).any(1)
            if not waiting.any():
                self.x, self.value, self.gradient = x, value, gradient
                return
            self.x, self.gradient = (
                torch.where(waiting[:, None], self.x, x),
                torch.where(waiting[:, None], self.gradient, gradient),
            )
            self.value = torch.where(waiting, self.value, value)
            factor = torch.where(waiting, (1.01 * excess / room).nan_to_num(10.0).clamp(1.25, 10.0), 1.0)
            self._scale(number, factor)
        raise ValueError(
            f"no step lowered the objective after raising the curvature {_RETRIES} times; the objective "
            "must be smooth and deterministic, and a custom approximation must take shorter steps as the "
            "curvature grows"
        )

    def refit(self) -> None:
        """One exact, unpenalised step on the whole support. It takes far fewer passes than its blocks."""
        support = self.x != 0
        support = support & (support.sum(1, keepdim=True) <= _LARGEST_REFIT)
        if (size := int(support.sum(1).max())) > 1:
            index = (~support).long().argsort(dim=1, stable=True)[:, :size]
            block, inside = self._view(index, self.curvature.gather(1, index)), support.gather(1, index)
            inside = inside & (inside.sum(1, keepdim=True) > 1)
            y = self._search(block).minimise(
                inside[:, None], torch.diag_embed(inside / block.curvature)[:, None]
            )[0]
            self.x, self.value, self.gradient = self._move(index, torch.where(inside, y[:, 0], block.x))
