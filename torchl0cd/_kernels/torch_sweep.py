"""The sweep in plain torch, for any device. It is the reference for the others and never syncs a device."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import _codes as codes
from .._losses import Logistic, Loss, Squared
from .sweep import LINE_STEPS, Sweep


def hard_threshold(v: Tensor, curvature: Tensor, lam: Tensor) -> Tensor:
    """The minimiser of curvature / 2 * (y - v)^2 + lam * (y != 0), entry by entry."""
    return v.masked_fill(0.5 * curvature * v.square() < lam, 0.0)


def _exact_step(job: Sweep, loss: Loss, a: Tensor, z: Tensor, x: Tensor, beta: Tensor, lam: Tensor) -> Tensor:
    """Newton's method in a bracket. Every argument is (B, 1) or (B, n)."""

    def value(v: Tensor) -> Tensor:
        fit = job.scale * loss.value(z + (v - x) * a, job.y).sum(1, keepdim=True)
        return fit + 0.5 * job.l2 * v.square() + 0.5 * beta * (v - x).square()

    v, low, high = x, torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
    for _ in range(LINE_STEPS):
        r, h = loss.derivatives(z + (v - x) * a, job.y)
        slope = job.scale * (r * a).sum(1, keepdim=True) + job.l2 * v + beta * (v - x)
        bend = job.scale * (h * a * a).sum(1, keepdim=True) + job.l2 + beta
        low, high = torch.where(slope < 0, v, low), torch.where(slope > 0, v, high)
        newton, previous = v - slope / bend, v
        v = torch.where((newton > low) & (newton < high) | (newton == v), newton, 0.5 * (low + high))
        if v.is_cpu and v.equal(previous):  # elsewhere this test would be a sync
            break
    return v.masked_fill((value(torch.zeros_like(x)) - value(v) < lam) & (lam > 0), 0.0)


def sweep(job: Sweep, x: Tensor, z: Tensor) -> None:
    loss = Logistic() if job.code == codes.LOGISTIC else Squared()
    r = torch.zeros_like(z)
    for position in range(len(job.order)):
        j = job.order[position : position + 1]
        a = job.columns.index_select(1, j)[:, 0]
        old, curvature, lam = (part.index_select(1, j) for part in (x, job.curvature, job.lam))
        if job.exact:
            new = _exact_step(job, loss, a, z, old, curvature, lam)
        else:
            r = torch.where(job.starts[position] != 0, loss.derivatives(z, job.y)[0], r)
            v = old - (job.scale * (r * a).sum(1, keepdim=True) + job.l2 * old) / curvature
            new = hard_threshold(v.clamp(min=0) if job.nonnegative else v, curvature, lam)
        z += (new - old) * a
        x.index_copy_(1, j, new)
