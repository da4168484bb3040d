"""Epochs on any objective. The gradient at the current point is kept, so an idle block costs no pass."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from .._runtime import spans
from .approximations import Accuracy, Block, exact_step, quadratic_step, times
from .oracle import reject_nan
from .problem import Method, Problem

#: Times that one step may raise its constant.
_RETRIES = 60


class AutogradEpochs:
    """A batch of solves. Steps replace tensors and never write into them."""

    backend = "autograd"

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.x, self.lam = problem.x, problem.lam
        self.value, self.gradient = problem.oracle.gradients(self.x)
        #: (B, blocks): the factor by which backtracking has raised each constant.
        self.boost = self.x.new_ones((len(self.x), problem.partition.count))

    _FIELDS = ("x", "lam", "value", "gradient", "boost")

    def take(self, which: Tensor) -> AutogradEpochs:
        part = copy.copy(self)
        vars(part).update({name: getattr(self, name)[which] for name in self._FIELDS})
        return part

    def put(self, which: Tensor, part: AutogradEpochs) -> None:
        vars(self).update(
            {name: getattr(self, name).index_copy(0, which, getattr(part, name)) for name in self._FIELDS}
        )

    def _accuracy(self) -> Accuracy:
        eps, size = torch.finfo(self.x.dtype).eps, (self.method.diagonal * self.x.square()).amax(1)
        relative = max(4 * eps, 0.1 * min(self.method.tol, eps**0.5))
        return Accuracy(16 * eps * (self.value.abs() + size), relative * size.sqrt(), relative)

    def _block(self, size: int, number: Tensor) -> Block:
        """Member b's block `number[b]`."""
        partition, x = self.problem.partition, self.x
        row = partition.row[number]
        index, H = partition.families[size][1][row], self.method.table[size][row]

        def objective(y: Tensor) -> Tensor:
            values = self.problem.oracle.values(x.scatter(1, index, y))
            reject_nan(values)
            return values

        boost = self.boost.gather(1, number[:, None])
        own, gradient, lam = (part.gather(1, index) for part in (x, self.gradient, self.lam))
        return Block(index, own, gradient, lam, H * (boost if H.ndim == 2 else boost[..., None]), objective)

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

    def exact_values(self, size: int, number: Tensor, penalised: bool) -> tuple[Block, Tensor]:
        """The block and its values after an exact step."""
        block = self._block(size, number)
        arguments = (
            self.value,
            self.method.beta,
            self._accuracy(),
            lambda y: self._on_supports(block.index, y),
        )
        return block, exact_step(block, penalised, *arguments)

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
            h, accuracy = y - block.x, self._accuracy()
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
            self.boost = self.boost.scatter(
                1, number[:, None], self.boost.gather(1, number[:, None]) * factor[:, None]
            )
        raise ValueError(
            f"no step lowered the objective after raising the curvature {_RETRIES} times; the objective "
            "must be smooth and deterministic, and a custom approximation must take shorter steps as the "
            "curvature grows"
        )

    def _busy(self) -> Tensor:
        """(B, n): coordinates that are non-zero or free of charge."""
        return (self.x != 0) | (self.lam == 0)

    def _gains(self) -> Tensor:
        """(B, n): what the separable model expects from moving each coordinate."""
        return (
            0.5
            * self.gradient.square()
            / (self.method.diagonal * self.boost[:, self.problem.partition.owner])
        )

    def _could_enter(self, coordinates: Tensor) -> Tensor:
        """For coordinates that are zero in every member, whether the exact model might move any."""
        member = torch.arange(len(self.x), device=self.x.device).repeat(len(coordinates))
        j = coordinates.repeat_interleave(len(self.x))
        # A convex f that is no lower at lam / |g| downhill gains at most lam anywhere on that line.
        probe = (-self.lam[member, j] / self.gradient[member, j]).nan_to_num(0.0, 0.0, 0.0)
        values = self.problem.oracle.values(self.x[member].scatter(1, j[:, None], probe[:, None]))
        return (~(values >= self.value[member])).view(len(coordinates), -1).any(1)

    def _idle_run(self, sequence: Tensor) -> tuple[int, list[int]]:
        """How many of the next blocks are all zeros, and the places of those that must still be visited."""
        partition, method = self.problem.partition, self.method
        flags = self._busy() | (self._gains() >= self.lam)
        flagged = partition.per_block(flags.any(0, keepdim=True).to(self.x.dtype))[0, sequence] > 0
        if method.exact or any(H.ndim == 3 for H in method.table.values()):
            flagged = flagged | (partition.size_of[sequence] > 1)
        count = int((flagged.cumsum(0) == 0).sum())
        if not method.exact or count == 0:
            return count, []
        coordinates = partition.families[1][1][partition.row[sequence[:count]], 0]
        return count, self._could_enter(coordinates).nonzero()[:, 0].tolist()

    def sweep(self, sequence: np.ndarray) -> None:
        """Visit the blocks in order. Runs of blocks that cannot move are recognised together and skipped."""
        partition, blocks, at = self.problem.partition, self.problem.partition.tensor(sequence), 0
        window = max(1, self.problem.oracle.batch // len(self.x)) if self.method.exact else len(sequence)
        look_ahead = isinstance(self.method.approximation, str) and partition.count > 32
        while at < len(sequence):
            count, doubtful = self._idle_run(blocks[at : at + window]) if look_ahead else (0, [])
            before, start = self.x, at
            at += max(count, 1)
            for place in doubtful if count else [0]:
                block = int(sequence[start + place])
                size = int(partition.sizes[block])
                self.step(
                    size, blocks[start + place].expand(len(self.x)), block in self.problem.penalised[size]
                )
                if self.x is not before:  # what was learnt about the rest of the run no longer holds
                    at = start + place + 1
                    break

    def greedy_sweep(self) -> None:
        """Visit, most promising first, only blocks that are in use or that the gradient expects to enter."""
        partition = self.problem.partition
        visited = torch.zeros_like(self.boost, dtype=torch.bool)
        for _ in range(partition.count):
            gains, busy = self._gains(), self._busy()
            wanted = partition.per_block((busy | (gains >= self.lam)).to(gains.dtype)) > 0
            promise = partition.per_block((gains - self.lam * ~busy).clamp(min=0))
            promise, number = promise.masked_fill(visited | ~wanted, -1.0).max(1)
            if promise.max() < 0:
                return
            visited = visited.scatter(1, number[:, None], True)
            for size in partition.families:
                which = ((promise >= 0) & (partition.size_of[number] == size)).nonzero()[:, 0]
                if len(which) == len(self.x):
                    self.step(size, number, bool(self.problem.penalised[size]))
                elif len(which):
                    part = self.take(which)
                    part.step(size, number[which], bool(self.problem.penalised[size]))
                    self.put(which, part)
