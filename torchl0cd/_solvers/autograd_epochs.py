"""Epochs on any objective: which blocks to visit, and how to skip those that cannot move."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._runtime import spans
from .autograd_steps import AutogradSteps


class AutogradEpochs(AutogradSteps):
    def _busy(self) -> Tensor:
        """(B, n): coordinates that are non-zero or free of charge."""
        return (self.x != 0) | (self.lam == 0)

    def _gains(self) -> Tensor:
        """(B, n): what the separable model expects from moving each coordinate."""
        return 0.5 * self.gradient.square() / self.curvature

    def _any_per_block(self, flags: Tensor) -> Tensor:
        return self.problem.partition.per_block(flags.to(self.x.dtype)) > 0

    def _could_enter(self, member: Tensor, j: Tensor) -> Tensor:
        """Whether the exact model might move each zero `x[member, j]`. It takes values only, in batches."""
        # A convex f that is no lower at lam / |g| downhill gains at most lam anywhere on that line.
        probe = (-self.lam[member, j] / self.gradient[member, j]).nan_to_num(0.0, 0.0, 0.0)
        values = [
            self.problem.oracle.values(self.x[member[run]].scatter_(1, j[run, None], probe[run, None]))
            for run in spans(len(j), self.problem.oracle.batch)
        ]
        return ~(torch.cat([probe[:0], *values]) >= self.value[member])

    def exact_gains(self) -> Tensor:
        """(B, blocks): the gain of an exact step on each block, where it would move more than `tol`."""
        partition, out = self.problem.partition, torch.zeros_like(self.boost)
        scale = self.method.tol * (self.curvature * self.x.square()).amax(1).sqrt()
        for size, (numbers, index) in partition.families.items():
            penalised, doubtful = (
                bool(self.problem.penalised[size]),
                self._busy()[:, index[:, 0]] | (size > 1),
            )
            member, row = (~doubtful).nonzero().unbind(1)
            doubtful[member, row] = self._could_enter(member, index[row, 0])
            member, row = doubtful.nonzero().unbind(1)
            for run in spans(len(row), 16 * self.problem.oracle.batch >> (size * penalised)):
                part, number = self.take(member[run]), numbers[row[run]]
                block, y = part.exact_values(size, number, penalised)
                saving = (block.lam * ((block.x != 0).to(y.dtype) - (y != 0).to(y.dtype))).sum(1)
                distance = (part.curvature.gather(1, block.index).sqrt() * (y - block.x)).abs().amax(1)
                gain = (part.value - block.objective(y) + saving).clamp(min=torch.finfo(y.dtype).tiny)
                out[member[run], number] = gain * (distance > scale[member[run]])
        return out

    def _idle_run(self, sequence: Tensor) -> tuple[int, list[int]]:
        """How many of the next blocks are all zeros, and the places of those that must still be visited."""
        partition, method, members = self.problem.partition, self.method, len(self.x)
        flagged = self._any_per_block((self._busy() | (self._gains() >= self.lam)).any(0, keepdim=True))[
            0, sequence
        ]
        if method.exact or any(H.ndim == 3 for H in method.table.values()):
            flagged = flagged | (partition.size_of[sequence] > 1)
        count = int((flagged.cumsum(0) == 0).sum())
        if not method.exact or count == 0:
            return count, []
        j = partition.families[1][1][partition.row[sequence[:count]], 0]
        doubtful = self._could_enter(
            torch.arange(members, device=j.device).repeat(count), j.repeat_interleave(members)
        )
        return count, doubtful.view(count, members).any(1).nonzero()[:, 0].tolist()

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

    def _step_each(self, number: Tensor, mask: Tensor) -> None:
        """`step` for the members in `mask`, whose blocks may differ in size."""
        for size in self.problem.partition.families:
            which = (mask & (self.problem.partition.size_of[number] == size)).nonzero()[:, 0]
            if len(which) == len(self.x):
                self.step(size, number, bool(self.problem.penalised[size]))
            elif len(which):
                part = self.take(which)
                part.step(size, number[which], bool(self.problem.penalised[size]))
                self.put(which, part)

    def greedy_sweep(self) -> None:
        """Visit only the blocks that the gradient expects to move, the most promising first."""
        partition, custom = self.problem.partition, not isinstance(self.method.approximation, str)
        visited = torch.zeros_like(self.boost, dtype=torch.bool)
        hopeful, self.rough = torch.ones_like(visited[:, :1]), True
        for _ in range(partition.count):
            gains, busy, worth = self._gains(), self._busy(), 0.5 * self.curvature * self.x.square()
            restless = (gains > self.method.tol**2 * worth.amax(1, keepdim=True)) | (worth < 2 * self.lam)
            moving, entering = self._any_per_block(busy & restless), self._any_per_block(gains >= self.lam)
            promise = partition.per_block((gains - self.lam * ~busy).clamp(min=0))
            promise, number = promise.masked_fill(visited | ~(moving | (hopeful & entering)), -1.0).max(1)
            if promise.max() < 0:
                break
            visited, before = visited.scatter(1, number[:, None], True), self.x
            self._step_each(number, promise >= 0)
            if self.method.exact:  # once the best guess fails to enter, the others can wait
                hopeful = hopeful & (
                    (self.x != before).any(1, keepdim=True) | moving.gather(1, number[:, None])
                )
        self.rough = False
        if not custom:  # a user's model may hold constraints of its own
            self.refit()

    def greedy_check(self) -> None:
        """Try every block, and move those that can. The exact model tries them all as one batch."""
        if not self.method.exact:
            return self.sweep(np.arange(self.problem.partition.count))
        gains = self.exact_gains()
        while (best := gains.max(1)).values.any():
            self._step_each(best.indices, best.values > 0)
            gains = gains.scatter(1, best.indices[:, None], 0.0)
