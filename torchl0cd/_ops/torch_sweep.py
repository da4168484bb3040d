"""The sweep in plain torch, for any device. It is the reference for the others."""

from __future__ import annotations

import torch
from torch import Tensor

from .sweep import LINE_STEPS, Sweep


def hard_threshold(v: Tensor, curvature: Tensor, lam: Tensor) -> Tensor:
    """The minimiser of curvature / 2 * (y - v)^2 + lam * (y != 0), entry by entry."""
    return v.masked_fill(0.5 * curvature * v.square() < lam, 0.0)


def _exact_step(job: Sweep, column: Tensor, z: Tensor, x: Tensor, beta: Tensor, lam: Tensor) -> Tensor:
    """Newton's method in a bracket, with one sync a step. Every argument is (B, 1) or (B, n)."""

    def value(v: Tensor) -> Tensor:
        fit = job.scale * job.loss.value(z + (v - x) * column, job.y).sum(1, keepdim=True)
        return fit + 0.5 * job.l2 * v.square() + 0.5 * beta * (v - x).square()

    precision = torch.finfo(x.dtype).eps ** 0.5 / 10
    v = x
    low = torch.full_like(x, -torch.inf)
    high = torch.full_like(x, torch.inf)
    for _ in range(LINE_STEPS):
        slopes, curvatures = job.loss.derivatives(z + (v - x) * column, job.y)
        slope = job.scale * (slopes * column).sum(1, keepdim=True) + job.l2 * v + beta * (v - x)
        curvature = job.scale * (curvatures * column * column).sum(1, keepdim=True) + job.l2 + beta
        low = torch.where(slope < 0, v, low)
        high = torch.where(slope > 0, v, high)
        newton = v - slope / curvature
        close = (newton - v).abs() <= precision * (v.abs() + curvature.rsqrt())
        bracketed = (newton > low) & (newton < high)
        v = torch.where(bracketed | close, newton, 0.5 * (low + high))
        if close.all():
            break
    return v.masked_fill((value(torch.zeros_like(x)) - value(v) < lam) & (lam > 0), 0.0)


def sweep(job: Sweep, x: Tensor, z: Tensor) -> None:
    slopes = torch.zeros_like(z)
    for position in range(len(job.order)):
        j = job.order[position : position + 1]
        column = job.columns.index_select(1, j)[:, 0]
        old = x.index_select(1, j)
        curvature = job.curvature.index_select(1, j)
        lam = job.lam.index_select(1, j)
        if job.exact:
            new = _exact_step(job, column, z, old, curvature, lam)
        else:
            slopes = torch.where(job.starts[position] != 0, job.loss.derivatives(z, job.y)[0], slopes)
            gradient = job.scale * (slopes * column).sum(1, keepdim=True) + job.l2 * old
            new = hard_threshold(old - gradient / curvature, curvature, lam)
        z += (new - old) * column
        x.index_copy_(1, j, new)
