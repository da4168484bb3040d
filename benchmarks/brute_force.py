"""The best objective of a small problem, by Newton's method on every support. No code is the package's."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from .harness import L2

#: The loss of logits and targets (..., outputs, rows). Summed over outputs, it is each row's loss.
LOSSES = {
    "squared": lambda z, y: (z - y).square() / 2,
    "logistic": lambda z, y: F.softplus(z) - y * z,
    "multinomial": lambda z, y: -y * z.log_softmax(-2),
    "squared_hinge": lambda z, y: (1 - (2 * y - 1) * z).relu().square(),
    "huber": lambda z, y: F.huber_loss(z, y.expand_as(z), reduction="none"),
    "poisson": lambda z, y: z.exp() - y * z,
    "gamma": lambda z, y: y * (-z).exp() + z,
}
#: A support is solved once a Newton step promises less than this.
TOLERANCE = 1e-9


def _supports(budget: str, k: int, outputs: int, p: int) -> Tensor:
    """(supports, weights): indices into the flattened (outputs, p) weight."""
    if budget == "total":
        return torch.tensor(list(itertools.combinations(range(outputs * p), k)))
    subsets = list(itertools.combinations(range(p), k))
    if budget == "shared":
        features = [[subset] * outputs for subset in subsets]
    else:
        features = list(itertools.product(subsets, repeat=outputs))
    return (torch.tensor(features) + p * torch.arange(outputs)[:, None]).flatten(1)


class _Problem:
    """Variables are a support's weights and then the biases; `index` places them in (outputs, p + 1)."""

    def __init__(self, loss: str, Z: Tensor, targets: Tensor) -> None:
        self.loss = LOSSES[loss]
        self.targets = targets
        self.design = F.pad(Z, (0, 1), value=1.0)
        self.products = (self.design[:, :, None] * self.design[:, None]).flatten(1)
        self.outputs = len(targets)
        self.width = self.design.shape[1]

    def ridge(self, index: Tensor) -> Tensor:
        return L2 * (index % self.width < self.width - 1).double()

    def logits(self, index: Tensor, x: Tensor) -> Tensor:
        weight = x.new_zeros(len(x), self.outputs * self.width).scatter(1, index, x)
        return weight.view(len(x), self.outputs, self.width) @ self.design.T

    def objective(self, index: Tensor, x: Tensor) -> Tensor:
        losses = self.loss(self.logits(index, x), self.targets)
        return losses.sum(1).mean(1) + (self.ridge(index) * x.square()).sum(1) / 2

    def derivatives(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.logits(index, x).requires_grad_()
        (slope,) = torch.autograd.grad(self.loss(z, self.targets).mean(2).sum(), z, create_graph=True)
        rows = [torch.autograd.grad(part.sum(), z, retain_graph=True)[0] for part in slope.unbind(1)]
        blocks = torch.stack(rows, 1) @ self.products
        output = index // self.width
        feature = index % self.width
        pair = feature[:, :, None] * self.width + feature[:, None]
        hessian = blocks[torch.arange(len(x))[:, None, None], output[:, :, None], output[:, None], pair]
        gradient = (slope.detach() @ self.design).flatten(1).gather(1, index)
        # The floor gives a step where the loss is flat: along softmax's common bias, and in Huber's tails.
        return gradient + self.ridge(index) * x, hessian + self.ridge(index).clamp(min=1e-8).diag_embed()

    def descend(self, index: Tensor, x: Tensor, step: Tensor) -> Tensor:
        """Take each step, halved until it lowers the objective."""
        value = self.objective(index, x)
        pending = torch.arange(len(x))
        while len(pending):
            lower = self.objective(index[pending], x[pending] - step[pending]) <= value[pending]
            pending = pending[~lower]
            step[pending] /= 2
        return x - step


def best_objective(loss: str, Z: Tensor, targets: Tensor, budget: str, k: int) -> float:
    """For standardised Z (n, p) and targets (outputs, n), which are one-hot for softmax."""
    outputs = len(targets)
    if budget == "per_output" and loss != "multinomial" and outputs > 1:
        return sum(best_objective(loss, Z, row[None], budget, k) for row in targets)
    p = Z.shape[1]
    problem = _Problem(loss, Z, targets)
    weights = _supports(budget, k, outputs, p)
    biases = (p + 1) * torch.arange(outputs) + p
    index = torch.cat([weights + weights // p, biases.expand(len(weights), -1)], 1)
    x = torch.zeros(index.shape, dtype=Z.dtype)
    best = torch.inf
    for _ in range(200):
        gradient, hessian = problem.derivatives(index, x)
        step = torch.linalg.solve(hessian, gradient)
        solved = (gradient * step).sum(1) < TOLERANCE
        if solved.any():
            best = min(best, float(problem.objective(index[solved], x[solved]).min()))
        if solved.all():
            return best
        index = index[~solved]
        x = problem.descend(index, x[~solved], step[~solved])
    raise RuntimeError(f"Newton's method did not converge on {len(index)} supports with loss={loss!r}")


def objective(loss: str, Z: Tensor, targets: Tensor, weight: Tensor, bias: Tensor) -> float:
    """Of a fit on Z, summed over its outputs."""
    losses = LOSSES[loss](weight @ Z.T + bias[:, None], targets)
    return float(losses.sum(0).mean() + L2 / 2 * weight.square().sum())
