"""The refit of `_linear.newton` for single-output problems, compiled for the CPU."""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array

from .. import _codes as codes
from .cpu import helper, kernel, leaf
from .numba_math import (
    RUN,
    add_columns,
    add_dots,
    add_gram,
    cholesky,
    cholesky_solve,
    loss_terms,
)


@leaf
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
        z, r = scratch[: end - top], scratch[end - top : 2 * (end - top)]
        base = offset[top:end]
        z[:] = 0
        for i in range(len(base)):
            z[i] = base[i]
        add_columns(block, index, w, top, z)
        value += loss_terms(code, parameter, z, y[top:end], weight[top:end], r, h[top:end])
        add_dots(block, index, r, top, g)
    return value


@leaf
def _factor(
    block: Array, index: Array, ridge: Array, h: Array, held: Array, jitter: float, out: Array
) -> None:
    """Write the Cholesky factor of the Hessian, with the entries `held` at their bound cut out."""
    size = len(index)
    out[:] = 0
    for top in range(0, len(h), RUN):
        add_gram(block, index, size, h[top : top + RUN], top, out)
    for a in range(size):
        out[a, a] += ridge[a]
        for b in range(a):
            out[a, b] = 0.0 if held[a] or held[b] else out[b, a]
    cholesky(out, size, jitter)


@leaf
def _direction(lower: Array, g: Array, held: Array, step: Array) -> float:
    """Write the Newton step and return the gain that it predicts."""
    for a in range(len(g)):
        step[a] = 0.0 if held[a] else -g[a]
    cholesky_solve(lower, len(g), step)
    gain = 0.0
    for a in range(len(g)):
        gain -= 0.5 * g[a] * step[a]
    return gain


@leaf
def _solve(
    block: Array,
    index: Array,
    data: tuple,
    wide: Array,
    narrow: Array,
    held: Array,
    bar: float,
    limits: tuple,
) -> tuple[float, bool]:
    """Projected, damped Newton. Returns the value (inf if it cannot beat `bar`) and whether it converged.

    The first rows of `wide` are the ridge, the bound and the weights, which change in place.
    """
    (tol, floor, noise, jitter), size = limits, len(index)
    ridge, bound, w, g = wide[0][:size], wide[1][:size], wide[2][:size], wide[3][:size]
    step, trial, trial_g = wide[4][:size], wide[5][:size], wide[6][:size]
    lower, h, scratch = wide[7:], narrow[: block.shape[1]], narrow[block.shape[1] :]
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
            _factor(block, index, ridge, h, held, jitter, lower)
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
def workspace(block: Array, size: int) -> tuple:
    """What `refit_padded` needs for up to `size` of the block's columns."""
    n = block.shape[1]
    narrow = np.empty(n + 2 * min(n, RUN), block.dtype)
    return np.empty(size, np.int64), np.empty((7 + size, size)), narrow, np.empty(size, np.bool_)


@leaf
def refit_padded(
    block: Array, index: Array, data: tuple, ridge: Array, bound: Array, w: Array, bar: float, limits: tuple,
    room: tuple,
) -> tuple[float, bool]:  # fmt: skip
    """`_solve` for an `index` with padding, whose weights become zero. `room` is a `workspace`."""
    (entries, wide, narrow, held), size = room, 0
    for a in range(len(index)):
        if index[a] >= 0:
            entries[size], held[size] = index[a], False
            wide[0, size], wide[1, size], wide[2, size] = ridge[a], bound[a], max(w[a], bound[a])
            size += 1
    result = _solve(block, entries[:size], data, wide, narrow, held, bar, limits)
    for a in range(len(index) - 1, -1, -1):
        size -= index[a] >= 0
        w[a] = wide[2, size] if index[a] >= 0 else 0.0
    return result


@kernel
def newton(
    block: Array, index: Array, ridge: Array, bound: Array, w: Array, y: Array, weights: Array,
    offset: Array, rows: Array, floor: Array, bar: Array, value: Array, solved: Array,
    code: int, parameter: float, tol: float, noise: float, jitter: float, lo: int, hi: int,
) -> None:  # fmt: skip
    """Refit in place every trial whose `value` is finite. `index`, `ridge` and `w` are (units, trials, K).

    A trial that cannot beat `bar`, or an earlier trial of its unit, is abandoned with the value inf.
    """
    room = workspace(block, index.shape[2])
    for u in range(lo, hi):
        data = (code, parameter, y[rows[u, 0]], weights[rows[u, 1]], offset[rows[u, 2]])
        limits, best = (tol, floor[u], noise, jitter), bar[u]
        for t in range(index.shape[1]):
            if value[u, t] < np.inf:
                value[u, t], solved[u, t] = refit_padded(
                    block, index[u, t], data, ridge[u, t], bound, w[u, t], best, limits, room
                )
                best = min(best, value[u, t])
