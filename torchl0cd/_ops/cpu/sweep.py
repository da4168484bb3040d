"""The sweep, compiled for the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray as Array

from ..sweep import LINE_STEPS
from .compiler import Kernel

row_terms: Any = None  # one of `losses.ROW_TERMS`, set for each variant of a kernel


@Kernel
def separable(
    zs: Array,
    xs: Array,
    data: tuple[Array, Array, Array],
    constants: tuple[Array, Array],
    visits: tuple[Array, Array],
    l2: float,
    scratch: Array,
    first: int,
    stop: int,
) -> None:
    """The tuples hold fields of `Sweep`, and in `data` a weight for each row."""
    columns, ys, weight = data
    curvatures, lams = constants
    order, starts = visits
    for b in range(first, stop):
        x = xs[b]
        z = zs[b]
        slope = scratch[first, 0]
        stale = True
        for position in range(len(order)):
            j = order[position]
            column = columns[b % len(columns), j]
            if stale and starts[position]:
                row_terms(z, ys[b % len(ys)], weight, 0.0, slope, scratch[first, 1])
                stale = False
            gradient = z.dtype.type(0)
            for i in range(len(z)):
                gradient += slope[i] * column[i]
            new = x[j] - (gradient + l2 * x[j]) / curvatures[b, j]
            if 0.5 * curvatures[b, j] * new * new < lams[b, j]:
                new = 0.0
            step = z.dtype.type(new) - x[j]
            x[j] = new
            if step != 0:
                stale = True
                for i in range(len(z)):
                    z[i] += step * column[i]


@Kernel
def exact(
    zs: Array,
    xs: Array,
    data: tuple[Array, Array, Array],
    constants: tuple[Array, Array],
    visits: tuple[Array, Array],
    l2: float,
    scratch: Array,
    first: int,
    stop: int,
) -> None:
    """Each coordinate is solved for by Newton's method in a bracket."""
    columns, ys, weight = data
    betas, lams = constants
    real = zs.dtype.type
    precision = np.sqrt(np.finfo(zs.dtype).eps) / 10
    for b in range(first, stop):
        y = ys[b % len(ys)]
        z = zs[b]
        slopes = scratch[first, 0]
        curvatures = scratch[first, 1]
        moved = scratch[first, 2]
        for j in visits[0]:
            column = columns[b % len(columns), j]
            beta = betas[b, j]
            old: Any = np.float64(xs[b, j])
            v = old
            low = -np.inf
            high = np.inf
            value = 0.0
            for _ in range(LINE_STEPS):
                for i in range(len(z)):
                    moved[i] = z[i] + real(v - old) * column[i]
                value = row_terms(moved, y, weight, 0.0, slopes, curvatures)
                value += 0.5 * l2 * v * v + 0.5 * beta * (v - old) * (v - old)
                row_slope = row_curvature = real(0)
                for i in range(len(z)):
                    row_slope += slopes[i] * column[i]
                    row_curvature += curvatures[i] * column[i] * column[i]
                slope = row_slope + l2 * v + beta * (v - old)
                curvature = row_curvature + l2 + beta
                newton = v - slope / curvature
                if abs(newton - v) <= precision * (abs(v) + 1 / np.sqrt(curvature)):
                    v = newton
                    value -= 0.5 * slope * slope / curvature
                    break
                low = v if slope < 0 else low
                high = high if slope < 0 else v
                v = newton if low < newton < high else 0.5 * (low + high)
            for i in range(len(z)):
                moved[i] = z[i] - real(old) * column[i]
            at_zero = row_terms(moved, y, weight, 0.0, slopes, curvatures) + 0.5 * beta * old * old
            new = real(0) if lams[b, j] > 0 and at_zero - value < lams[b, j] else real(v)
            step = new - xs[b, j]
            xs[b, j] = new
            for i in range(len(z)):
                z[i] += step * column[i]
