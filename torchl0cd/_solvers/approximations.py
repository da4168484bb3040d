"""The thresholding maps: each replaces a block by the minimiser of a model of f plus the penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.torch_sweep import hard_threshold


@dataclass(frozen=True, eq=False)
class Block:
    """One block of size s in each of b solves, as an approximation sees it.

    An approximation is any callable from a `Block` to the block's new values (b, s). If they raise the
    penalised objective, it is called again with a larger `curvature`.

    Attributes:
        index: (b, s): the block's coordinates.
        x: (b, s): their values.
        gradient: (b, s): the gradient of f there.
        lam: (b, s): the price of each non-zero.
        curvature: (b, s): the constant M. It is (b, s, s) when matrices were passed as `lipschitz`.
        objective: maps new values (b, s) to f (b,), with the other blocks fixed.
    """

    index: Tensor
    x: Tensor
    gradient: Tensor
    lam: Tensor
    curvature: Tensor
    objective: Callable[[Tensor], Tensor]


def times(H: Tensor, v: Tensor) -> Tensor:
    """A diagonal or full H times v. The blocks are small, and a plain sum never runs as TF32."""
    return H * v if H.ndim == v.ndim else (H * v[..., None, :]).sum(-1)


def _supports(size: int, penalised: bool, device: torch.device) -> Tensor:
    """(q, s) bool: every non-empty support, the full one first. Without a penalty only that one matters."""
    if not penalised or size == 1:
        return torch.ones((1, size), dtype=torch.bool, device=device)
    codes = torch.arange(2**size - 1, 0, -1, device=device)
    return (codes[:, None] >> torch.arange(size, device=device)) % 2 == 1


def _inverses(H: Tensor, supports: Tensor) -> Tensor:
    """(b, q, s, s): the inverse of H on each support, and zero outside it."""
    inside = supports[:, :, None] & supports[:, None]
    if H.ndim == 2:
        return torch.diag_embed(H.reciprocal())[:, None] * inside
    return torch.linalg.inv_ex(H[:, None] * inside + torch.diag_embed(~supports).to(H.dtype)).inverse * inside


def _cheapest(candidates: Tensor, values: Tensor, empty_value: Tensor, lam: Tensor) -> Tensor:
    """The best of `candidates` (b, q, s) and zero, once the penalty is added."""
    total, best = (values + (lam[:, None] * (candidates != 0)).sum(2)).min(1)
    chosen = candidates.gather(1, best[:, None, None].expand(-1, 1, candidates.shape[2]))[:, 0]
    return chosen.masked_fill(((empty_value < total) & (lam > 0).any(1))[:, None], 0.0)


def quadratic_step(block: Block, penalised: bool) -> Tensor:
    """The separable and general models: thresholding for a diagonal, enumeration for a full matrix."""
    H = block.curvature
    if H.ndim == 2:
        return hard_threshold(block.x - block.gradient / H, H, block.lam)
    supports = _supports(H.shape[1], penalised, H.device)
    pull = (times(H, block.x) - block.gradient)[:, None]
    candidates = times(_inverses(H, supports), pull[:, :, :].expand(-1, len(supports), -1))
    return _cheapest(candidates, -0.5 * (candidates * pull).sum(2), torch.zeros_like(H[:, 0, 0]), block.lam)


class Accuracy(NamedTuple):
    """Per solve (b,): the rounding error of f, and the step (weighted by curvature) that counts as none."""

    noise: Tensor
    step: Tensor
    relative: float  # also none: a step this small beside the new values
    rough: bool  # also none: a step under a tenth of the way already gone


def _bfgs(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Update an inverse Hessian. Where f shows no curvature the next step is simply longer."""
    bend = (step * change).sum(2)[..., None, None]
    updated = step[..., None] * step[..., None, :] / bend
    if step.shape[2] > 1:  # for a scalar that is already the secant
        image = times(inverse, change)
        mixed = image[..., None] * step[..., None, :]
        updated = (
            inverse
            + (1 + (change * image).sum(2)[..., None, None] / bend) * updated
            - (mixed + mixed.mT) / bend
        )
    return torch.where(bend > 0, updated, 4 * inverse)


class Search(NamedTuple):
    """The exact model, f + beta/2 |y - x|^2, around one block."""

    block: Block
    value: Tensor  # (b,): f at x
    beta: Tensor  # (b, s)
    accuracy: Accuracy
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]  # (b, q, s) -> f and its block gradient

    def minimise(self, supports: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """On each of `supports` ([b,] q, s): the minimiser, its value, and the inverse Hessian there.

        The method is BFGS with backtracking, which for a scalar is a safeguarded secant search. It only
        ever descends, so it is safe when f is not convex. With one support, other entries stay put.
        """
        x, H, beta, accuracy = self.block.x[:, None], self.block.curvature, self.beta[:, None], self.accuracy
        weight = (H if H.ndim == 2 else H.diagonal(dim1=1, dim2=2)).sqrt()[:, None]

        def model(y: Tensor) -> tuple[Tensor, Tensor]:
            (f, g), h = self.evaluate(y), y - x
            return f + 0.5 * (beta * h.square()).sum(2), (g.addcmul(beta, h) * supports).nan_to_num(
                0.0, 0.0, 0.0
            )

        y = start = x * supports if supports.shape[-2] > 1 else x
        f, g = model(y) if y.shape[1] > 1 else (self.value[:, None], self.block.gradient[:, None] * supports)
        length = -torch.ones_like(y[..., :1])
        for _ in range(100):
            step = length * times(inverse, g)
            least = torch.maximum(accuracy.step[:, None], accuracy.relative * (weight * y).abs().amax(2))
            if accuracy.rough:
                least = torch.maximum(least, 0.1 * (weight * (y - start)).abs().amax(2))
            active = (weight * step).abs().amax(2) > least
            if not active.any():
                break
            step = step * active[..., None]
            new_f, new_g = model(trial := y + step)
            good = active & (new_f <= f + 1e-4 * (g * step).sum(2) + accuracy.noise[:, None])
            f, good = torch.where(good, new_f, f), good[..., None]
            inverse = torch.where(good[..., None], _bfgs(inverse, step, new_g - g), inverse)
            y, g, length = (
                torch.where(good, trial, y),
                torch.where(good, new_g, g),
                torch.where(good, -1.0, 0.25 * length),
            )
        return y, f, inverse

    def step(self, penalised: bool) -> tuple[Tensor, Tensor]:
        """The block's new values, from every support at once, and the curvature found for its first entry."""
        block, H, size = self.block, self.block.curvature, self.block.x.shape[1]
        supports = _supports(size, penalised, H.device)
        H = H + (self.beta if H.ndim == 2 else torch.diag_embed(self.beta))
        y, f, inverse = self.minimise(supports, _inverses(H, supports))
        if not penalised:
            return y[:, 0], inverse[:, 0, 0, 0].reciprocal()
        empty = self.value
        if block.x.any():
            empty = block.objective(torch.zeros_like(block.x)) + 0.5 * (self.beta * block.x.square()).sum(1)
        return _cheapest(y, f, empty, block.lam), inverse[:, 0, 0, 0].reciprocal()
