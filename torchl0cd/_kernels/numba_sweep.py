"""The sweep, compiled for the CPU."""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from .cpu import arrays, helper, kernel, spread
from .numba_math import loss_terms
from .sweep import LINE_STEPS, Sweep


@helper
def _along(code: int, a: Array, z: Array, step: float, y: Array, work: Array) -> tuple[float, float, float]:
    """The loss at z + step * a, and its two derivatives in `step`."""
    weight, r, h, moved = work[0], work[1], work[2], work[3]
    slope = bend = z.dtype.type(0)
    length = z.dtype.type(step)
    for i in range(len(z)):
        moved[i] = z[i] + length * a[i]
    value = loss_terms(code, 0.0, moved, y, weight, r, h)
    for i in range(len(z)):
        slope += r[i] * a[i]
        bend += h[i] * a[i] * a[i]
    return value, slope, bend


@helper
def _exact_step(
    code: int, a: Array, z: Array, y: Array, work: Array, x: float, l2: float, beta: float, lam: float
) -> float:
    """Newton's method in a bracket."""
    v, low, high, value = np.float64(x).item(), -np.inf, np.inf, 0.0
    precision = np.sqrt(np.finfo(z.dtype).eps) / 10
    for _ in range(LINE_STEPS):
        value, slope, bend = _along(code, a, z, v - x, y, work)
        value += 0.5 * l2 * v * v + 0.5 * beta * (v - x) ** 2
        slope, bend = slope + l2 * v + beta * (v - x), bend + l2 + beta
        newton = v - slope / bend
        if abs(newton - v) <= precision * (abs(v) + 1 / np.sqrt(bend)):
            v, value = newton, value - 0.5 * slope * slope / bend
            break
        low, high = (v, high) if slope < 0 else (low, v)
        v = newton if low < newton < high else 0.5 * (low + high)
    at_zero = _along(code, a, z, -np.float64(x), y, work)[0] + 0.5 * beta * x * x
    return 0.0 if lam > 0 and at_zero - value < lam else v


@kernel
def _sweep(
    columns: Array, ys: Array, curvature: Array, lam: Array, order: Array, starts: Array, xs: Array,
    zs: Array, code: int, scale: float, l2: float, exact: bool, nonnegative: bool, lo: int, hi: int,
) -> None:  # fmt: skip
    real = zs.dtype.type
    work = np.empty((4, zs.shape[1]), zs.dtype)
    weight, r, h = work[0], work[1], work[2]
    weight[:] = scale
    for b in range(lo, hi):
        A, y, x, z = columns[b % len(columns)], ys[b % len(ys)], xs[b], zs[b]
        moved = True
        for position, j in enumerate(order):
            a = A[j]
            if exact:
                new = _exact_step(code, a, z, y, work, x[j], l2, curvature[b, j], lam[b, j])
            else:
                if moved and starts[position]:
                    loss_terms(code, 0.0, z, y, weight, r, h)
                    moved = False
                slope = real(0)
                for i in range(len(z)):
                    slope += r[i] * a[i]
                new = x[j] - (slope + l2 * x[j]) / curvature[b, j]
                if 0.5 * curvature[b, j] * new * new < lam[b, j] or (nonnegative and new < 0):
                    new = 0.0
            step, x[j] = real(new) - x[j], new
            if step != 0:
                moved = True
                for i in range(len(z)):
                    z[i] += step * a[i]


def sweep(job: Sweep, x: Tensor, z: Tensor) -> None:
    args = arrays(job.columns, job.y, job.curvature, job.lam, job.order, job.starts, x, z)
    options = (job.code, float(job.scale), float(job.l2), job.exact, job.nonnegative)
    spread(lambda lo, hi: _sweep(*args, *options, lo, hi), len(x), 4 * z.numel() * len(job.order))
