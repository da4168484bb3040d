"""The refit of `_linear.newton` for single-output problems, compiled for the CPU."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .. import _codes as codes
from .cpu import arrays, helper, kernel, spread, zeros
from .numba_math import (
    RUN,
    add_columns,
    add_dots,
    add_gram,
    cholesky,
    cholesky_solve,
    loss_terms,
    without_padding,
)


@helper
def _evaluate(
    block: Array, index: Array, data: tuple, ridge: Array, w: Array, g: Array, h: Array, scratch: Array
) -> float:
    """Return the objective at `w`; write its gradient to `g` and each row's curvature to `h`."""
    code, parameter, y, weight, offset = data
    value = 0.0
    for a in range(len(w)):
        g[a] = ridge[a] * w[a]
        value += 0.5 * g[a] * w[a]
    for top in range(0, len(y), RUN):
        end = min(top + RUN, len(y))
        z, r = scratch[0, : end - top], scratch[1, : end - top]
        base = offset[top:end]
        z[:] = 0
        for i in range(len(base)):
            z[i] = base[i]
        add_columns(block, index, w, top, z)
        value += loss_terms(code, parameter, z, y[top:end], weight[top:end], r, h[top:end])
        add_dots(block, index, r, top, g)
    return value


@helper
def _factor(block: Array, index: Array, ridge: Array, h: Array, held: Array, jitter: float) -> Array:
    """The Cholesky factor of the Hessian, with the entries `held` at their bound cut out."""
    size = len(index)
    hessian = np.zeros((size, size))
    for top in range(0, len(h), RUN):
        add_gram(block, index, size, h[top : top + RUN], top, hessian)
    for a in range(size):
        hessian[a, a] += ridge[a]
        for b in range(a):
            hessian[a, b] = 0.0 if held[a] or held[b] else hessian[b, a]
    cholesky(hessian, size, jitter)
    return hessian


@helper
def _direction(lower: Array, g: Array, held: Array, step: Array) -> float:
    """Write the Newton step and return the gain that it predicts."""
    for a in range(len(g)):
        step[a] = 0.0 if held[a] else -g[a]
    cholesky_solve(lower, len(g), step)
    gain = 0.0
    for a in range(len(g)):
        gain -= 0.5 * g[a] * step[a]
    return gain


@helper
def _solve(
    block: Array, index: Array, data: tuple, ridge: Array, bound: Array, w: Array, bar: float, limits: tuple
) -> tuple[float, bool]:
    """Projected, damped Newton on `w` in place. Returns the value (inf if it cannot beat `bar`)."""
    tol, floor, noise, jitter = limits
    size, h, scratch = len(w), np.empty(block.shape[1], block.dtype), np.empty((2, RUN), block.dtype)
    g, step, trial, trial_g = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    held, lower = np.zeros(size, np.bool_), np.empty((size, size))
    value = _evaluate(block, index, data, ridge, w, g, h, scratch)
    if tol == np.inf:  # `w` is known to be the optimum
        return value, True
    while value > codes.WILD:
        for a in range(size):
            trial[a] = 0.5 * w[a]
        new = _evaluate(block, index, data, ridge, trial, trial_g, h, scratch)
        if not new < value:
            value = _evaluate(block, index, data, ridge, w, g, h, scratch)
            break
        value = new
        for a in range(size):
            w[a], g[a] = trial[a], trial_g[a]
    previous = np.inf
    for iteration in range(codes.NEWTON_STEPS):
        stale, gain = iteration == 0, np.inf
        for a in range(size):
            at_bound = w[a] <= bound[a] and g[a] > 0
            stale |= at_bound != held[a]
            held[a] = at_bound
        if not stale:  # close to the optimum the last factor is as good as a new one
            gain = _direction(lower, g, held, step)
            stale = data[0] != codes.SQUARED and gain > min(0.02 * previous, 0.01 * value)
        if stale:
            lower = _factor(block, index, ridge, h, held, jitter)
            gain = _direction(lower, g, held, step)
        previous = gain
        if value - codes.OPTIMISM * gain > bar:
            return np.inf, False
        if gain <= tol * value + floor:
            for a in range(size):
                w[a] = max(w[a] + step[a], bound[a])
            return value - gain, True
        length, accepted = 1.0, False
        for _ in range(codes.BACKTRACKS):
            slope, first_bound = 0.0, length
            for a in range(size):
                trial[a] = max(w[a] + length * step[a], bound[a])
                slope += g[a] * (trial[a] - w[a])
                if w[a] > bound[a] > w[a] + length * step[a]:
                    first_bound = min(first_bound, (bound[a] - w[a]) / step[a] * (1 + 1e-12))
            new = _evaluate(block, index, data, ridge, trial, trial_g, h, scratch)
            accepted = new <= value * (1 + noise) + 1e-4 * min(slope, 0.0)
            if accepted:
                break
            length = min(length * (0.5 if new < 2 * value else 0.2), first_bound)
        if not accepted:
            break
        value = new
        for a in range(size):
            w[a], g[a] = trial[a], trial_g[a]
    return value, previous <= codes.CLOSE * value


@helper
def refit_padded(
    block: Array, index: Array, data: tuple, ridge: Array, bound: Array, w: Array, bar: float, limits: tuple
) -> tuple[float, bool]:
    """`_solve` for an `index` with padding, whose weights become zero."""
    entries, places = without_padding(index)
    own = np.empty((3, len(places)))
    for a, place in enumerate(places):
        own[0, a], own[1, a], own[2, a] = ridge[place], bound[place], max(w[place], bound[place])
    result = _solve(block, entries, data, own[0], own[1], own[2], bar, limits)
    w[:] = 0
    for a, place in enumerate(places):
        w[place] = own[2, a]
    return result


@kernel
def _newton(
    block: Array, index: Array, ridge: Array, bound: Array, w: Array, y: Array, weights: Array,
    offset: Array, rows: Array, floor: Array, bar: Array, value: Array, solved: Array,
    code: int, parameter: float, tol: float, noise: float, jitter: float, lo: int, hi: int,
) -> None:  # fmt: skip
    for u in range(lo, hi):
        data = (code, parameter, y[rows[u, 0]], weights[rows[u, 1]], offset[rows[u, 2]])
        limits, best = (tol, floor[u], noise, jitter), bar[u]
        for t in range(index.shape[1]):
            if value[u, t] < np.inf:
                value[u, t], solved[u, t] = refit_padded(
                    block, index[u, t], data, ridge[u, t], bound, w[u, t], best, limits
                )
                best = min(best, value[u, t])


def newton(
    block: Tensor, index: Tensor, ridge: Tensor, bound: Tensor, start: Tensor, valid: Tensor,
    tables: tuple[Tensor, ...], floor: Tensor, bar: Tensor,
    loss: tuple[int, float], limits: tuple[float, float, float],
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Refit every `valid` trial support. Returns weights, values and whether each converged.

    `index`, `ridge` and `start` are (units, trials, K). `tables` are those of `Task.tables`. A trial that
    cannot beat `bar`, or an earlier trial of its unit, is abandoned with the value inf.
    """
    w = start.clone(memory_format=torch.contiguous_format)
    value = zeros(*valid.shape).masked_fill_(~valid, torch.inf)
    solved = torch.zeros(valid.shape, dtype=torch.bool, device="cpu")
    args = arrays(block, index, ridge, bound, w, *tables, floor, bar, value, solved)
    work = index.numel() * block.shape[1] * (20 + index.shape[2])
    spread(lambda lo, hi: _newton(*args, *loss, *limits, lo, hi), len(index), work, pieces=8)
    return w, value, solved
