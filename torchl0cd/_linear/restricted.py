"""The objective on fixed columns: its value, and its Newton step."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .task import SOURCE, TARGET, WEIGHT, Task


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def regular_inverse(hessian: Tensor, jitter: float) -> Tensor:
    """The inverse after a relative nudge of the diagonal, so that duplicated columns stay finite."""
    hessian.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter).add_(1e-30)
    return torch.linalg.inv_ex(hessian).inverse


class Restricted:
    """P problems on `columns` (P, C, K). Values are (P, 1, 1)."""

    def __init__(self, task: Task, units: Tensor, columns: Tensor) -> None:
        self.task, self.units, self.columns = task, units, columns
        self.source, self.flat = task.rows[units.flatten(), SOURCE], columns.flatten(0, 1)
        self.ridge = task.penalties(units, columns)
        self.y, self.weight = task.table(TARGET, units), task.table(WEIGHT, units)

    def at(self, w: Tensor) -> Tensor:
        """The value at `w`. The next `step` is taken from there."""
        self.z = self.task.logits(self.units, self.columns, w)
        losses = self.task.loss.value(self.z, self.y).mul_(self.weight).sum(2).to(w.dtype)
        return self._with_ridge(losses.sum(1), w)

    def _with_ridge(self, loss: Tensor, w: Tensor) -> Tensor:
        return self.task.design.ranks.sum(loss)[:, None, None] + 0.5 * dot(self.ridge * w, w)

    def _gram(self, r: Tensor, h: Tensor) -> Tensor:
        sums = self.task.design.gram(
            self.source, self.flat, r.flatten(0, 1), h.flatten(0, 1), self.flat.shape[1]
        )
        return sums.unflatten(0, self.units.shape)

    def _inverse(self, blocks: Tensor, free: Tensor) -> Tensor:
        inside = free[..., None] & free[..., None, :]
        return (
            regular_inverse(blocks * inside + torch.diag_embed(self.ridge + ~free), self.task.jitter) * inside
        )

    def step(self, w: Tensor, bound: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the step on the weights that are not held at their bound."""
        sums = self._gram(*(part.mul_(self.weight) for part in self.task.loss.derivatives(self.z, self.y)))
        g = sums[:, :, -1] + self.ridge * w
        return g, -(self._inverse(sums[:, :, :-2], (w > bound) | (g <= 0)) @ g[..., None])[..., 0]


class RestrictedSoftmax(Restricted):
    """The whole Hessian is too large, so steps come from conjugate gradients.

    Each class's own block is the preconditioner, which need not be fresh at every step.
    """

    def __init__(self, task: Task, units: Tensor, columns: Tensor) -> None:
        super().__init__(task, units, columns)
        design, self.steps = task.design, 0
        self.weight = self.weight[None] if self.weight.ndim == 1 else self.weight[:, 0]
        self.p = design.backend.sums.empty(self.y.shape, design.dtype, design.device)

    def _blocks(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        for rows, block, index in self.task.design.blocks(self.source, self.flat):
            yield rows.start, block, index.view(self.columns.shape)

    def at(self, w: Tensor) -> Tensor:
        softmax, data = self.task.design.backend.sums.softmax, (self.y, self.weight, self.p)
        parts = [softmax(block, index, w, *data, start) for start, block, index in self._blocks()]
        loss, self.gradient = (torch.stack(part).sum(0) for part in zip(*parts))
        return self._with_ridge(loss, w)

    def _times_hessian(self, v: Tensor) -> Tensor:
        design, out = self.task.design, torch.zeros_like(v)
        for start, block, index in self._blocks():
            out += design.backend.sums.softmax_product(block, index, v, self.weight, self.p, start)
        return design.ranks.sum(out) + self.ridge * v

    def step(self, w: Tensor, bound: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
        g = self.task.design.ranks.sum(self.gradient) + self.ridge * w
        fresh, free = self.steps % 3 == 0, (w > bound) | (g <= 0)
        self.steps += 1
        if fresh:
            h = torch.addcmul(self.p, self.p, self.p, value=-1).mul_(self.weight[:, None])
            self.blocks = self._gram(h, h)[:, :, :-2]
        if fresh or self.task.options.nonnegative:
            self.inverse = self._inverse(self.blocks, free)

        # Shifting a column's weight in every class changes no probability. Only the ridge acts on that
        # direction, so it would converge slowly; it is solved here and projected out of the iteration.
        common = (self.columns == self.columns[:, :1]).all(1, keepdim=True) & (bound < 0)

        def centred(v: Tensor) -> Tensor:
            return (v - common * v.mean(1, keepdim=True)) * free

        step, direction, residual = torch.zeros_like(g), torch.zeros_like(g), centred(-g)
        active, gained, size = ~idle, torch.zeros_like(g[:, :1, :1]), torch.ones_like(g[:, :1, :1])
        for iteration in range(1, 200):
            solved = centred((self.inverse @ residual[..., None])[..., 0])
            size, previous = dot(residual, solved), size
            active = active & (size > 0)
            direction = solved + torch.where(active, size / previous, 0.0) * direction
            product = self._times_hessian(direction)
            bend = dot(direction, product)
            length = torch.where(active & (bend > 0), size / bend, 0.0)
            step, residual = step + length * direction, centred(residual - length * product)
            gained = gained + length * size
            active = active & (iteration * length * size > 0.15 * gained)  # the model has stopped falling
            if not active.any():
                break
        return g, step - (common & (self.ridge > 0)) * w.mean(1, keepdim=True)


def restrict(task: Task, units: Tensor, columns: Tensor) -> Restricted:
    return (RestrictedSoftmax if task.loss.coupled else Restricted)(task, units, columns)
