"""The three stages of `_linear.steps.move` for single outputs without groups, compiled for the CPU.

On small problems the torch version spends most of its time dispatching operations. Both versions make the
same decisions, and the tests hold them to that. `_linear.model` explains the formulas.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from numpy import uintp as ix

from .cpu import helper, kernel, leaf
from .numba_math import RUN, add_columns, cholesky, cholesky_solve, loss_terms, without_padding
from .numba_newton import refit_padded, workspace
from .numba_sums import unit_gram


@kernel
def derivatives(
    block: Array, index: Array, w: Array, y: Array, weights: Array, offset: Array, rows: Array,
    out: Array, totals: Array, code: int, parameter: float, negligible: float, lo: int, hi: int,
) -> None:  # fmt: skip
    """`out` (4, units, n): r and h, then both without negligible rows. `totals`: the sums of those two."""
    real, n = block.dtype.type, block.shape[1]
    scratch = np.empty(RUN, block.dtype)
    for u in range(lo, hi):
        entries, places = without_padding(index[u])
        own = np.empty(len(places))
        for a, place in enumerate(places):
            own[a] = w[u, place]
        r, h, weight = out[0, u], out[1, u], weights[rows[u, 1]]
        for top in range(0, n, RUN):
            end = min(top + RUN, n)
            z, base = scratch[: end - top], offset[rows[u, 2], top:end]
            z[:] = 0
            for i in range(len(base)):
                z[i] = base[i]
            add_columns(block, entries, own, top, z)
            loss_terms(code, parameter, z, y[rows[u, 0], top:end], weight[top:end], r[top:end], h[top:end])
        mass = tilt = real(0)
        for i in range(n):
            mass += h[i]
        cut, mass = real(negligible) * mass, real(0)
        for i in range(n):
            matters = real(abs(r[i]) + h[i] > cut * weight[i])
            out[2, u, i], out[3, u, i] = matters * r[i], matters * h[i]
            tilt += matters * r[i]
            mass += matters * h[i]
        totals[u, 0], totals[u, 1] = tilt, mass


@leaf
def _insert(keys: Array, items: Array, key: float, item: int) -> None:
    """Put `item` in its place in a list sorted by rising key, dropping the last entry."""
    at = len(keys) - 1
    while at > 0 and keys[at - 1] > key:
        keys[at], items[at] = keys[at - 1], items[at - 1]
        at -= 1
    keys[at], items[at] = key, item


@kernel
def rank(
    sums: Array, totals: Array, bends: Array, damping: Array, rows: Array, used: Array, out: Array,
    intercept: bool, nonnegative: bool, jitter: float, lo: int, hi: int,
) -> None:  # fmt: skip
    """Write each unit's best unused features to `out`. Without curvature sums, `bends` stands in."""
    real, p = sums.dtype.type, sums.shape[2]
    score, keys = np.empty(p, sums.dtype), np.empty(out.shape[1])
    for u in range(lo, hi):
        extra, slopes, top = damping[rows[u, 3]], sums[0, u], real(0 if nonnegative else np.inf)
        if len(sums) == 1:
            bend = bends[rows[u, 3]]
            for j in range(p):
                score[j] = -(min(slopes[j], top) ** 2) / (bend[j] + extra[j])
        else:
            tilt, share = real(totals[u, 0]), real(1 / (totals[u, 1] + 1e-30) if intercept else 0)
            first, second = sums[1, u], sums[2, u]
            for j in range(p):
                mean = first[j] * share
                slope = min(slopes[j] - tilt * mean, top)
                score[j] = (
                    -slope * slope / (max(second[j] - first[j] * mean, real(jitter) * second[j]) + extra[j])
                )
        for j in used[u]:
            if j >= 0:
                score[j] = np.inf
        keys[:], out[u] = np.inf, -1
        for j in range(p):
            if score[j] < keys[-1] and extra[j] < np.inf:
                _insert(keys, out[u], score[j], j)


@helper
def _model(sums: Array, ridge: Array, w: Array, jitter: float) -> tuple[Array, Array, Array, Array]:
    """The inverse Hessian, and the candidates' regressions, slopes and inverse Schur complements.

    `w` moves to the model's optimum.
    """
    size, width = len(w), len(ridge) - len(w)
    lower, inverse, cross = np.empty((size, size)), np.zeros((size, size)), np.zeros((width, size))
    gradient, slope, own = np.empty(size), np.empty(width), np.empty(width)
    for a in range(size):
        gradient[a] = sums[size + 1, a] + ridge[a] * w[a]
        for b in range(a + 1):
            lower[a, b] = sums[a, b] + (ridge[a] if a == b else 0.0)
    cholesky(lower, size, jitter)
    for a in range(size):
        inverse[a, a] = 1.0
        cholesky_solve(lower, size, inverse[a])
        for b in range(size):
            w[a] -= inverse[a, b] * gradient[b]
    for j in range(width):
        for a in range(size):
            mixed = sums[a, size + j]
            for b in range(ix(size)):
                cross[j, b] += mixed * inverse[ix(a), b]
        slope[j], explained, diagonal = sums[size + 1, size + j], 0.0, sums[size, size + j]
        for a in range(size):
            slope[j] -= cross[j, a] * gradient[a]
            explained += cross[j, a] * sums[a, size + j]
        own[j] = 1 / (max(diagonal - explained, 0.0) + ridge[size + j] + 5 * jitter * diagonal + 1e-30)
    return inverse, cross, slope, own


@leaf
def _move_terms(model: tuple, w: Array, place: int, j: int) -> tuple[float, float, float]:
    """The change in value, the entering weight and the pull, for candidate `j` at `place`."""
    inverse, cross, slope, own = model
    step, spread = -own[j] * slope[j], cross[j, place] * own[j]
    leaving = w[place] - cross[j, place] * step
    pull = leaving / (inverse[place, place] + spread * cross[j, place])
    return 0.5 * (leaving * pull + step * slope[j]), step + spread * pull, pull


@kernel
def exchange(
    block: Array, index: Array, columns: Array, terms: Array, y: Array, weights: Array, offset: Array,
    rows: Array, ridges: Array, floor: Array, quota: Array, atoms: Array, ws: Array, values: Array,
    loss: tuple, limits: tuple, rules: tuple, intercept: bool, nonnegative: bool, ceiling: float,
    lo: int, hi: int,
) -> None:  # fmt: skip
    """Refit each unit's most promising moves and write the best few to `atoms`, `ws` and `values`.

    Those are (units, kept, ...), with the present state in every place and the value inf after the first.
    `columns` and their `index` in `block` are the support, the candidates and one empty candidate. A forced
    move need not help, but must end under `ceiling`.
    """
    tol, noise, jitter, margin = limits
    add, drop, swap, forced, exact = rules
    kept, slots, size = values.shape[1], atoms.shape[2], ws.shape[2]
    lead, width = size - slots, index.shape[1] - size
    bound = np.full(size, 0.0 if nonnegative else -np.inf)
    bound[: int(intercept)] = -np.inf
    for u in range(lo, hi):
        ridge, live, w = np.empty(size + width), index[u].copy(), ws[u, 0].copy()
        for a in range(size + width):
            held = a < size and w[a] <= bound[a]
            ridge[a], live[a] = 1.0 if held else ridges[rows[u, 3], columns[u, a]], -1 if held else live[a]
        sums = np.zeros((size + 2, size + width))
        unit_gram(block, live, terms[0, u], terms[1, u], sums)
        model = _model(sums, ridge, w, jitter)

        filled = 0
        for i in range(slots):
            filled += atoms[u, 0, i] >= 0
        changes, moves = np.full(quota[filled], np.inf), np.zeros(quota[filled], np.int64)
        may_add = add
        for i in range(slots):
            empty = atoms[u, 0, i] < 0
            for j in range(width):
                real = columns[u, size + j] >= 0 and not (nonnegative and model[2][j] >= 0)
                if (real and may_add) if empty else ((real and swap) or (j == width - 1 and drop)):
                    change = _move_terms(model, w, lead + i, j)[0]
                    if change < changes[-1]:
                        _insert(changes, moves, change, i * width + j)
            may_add = may_add and not empty

        data = (loss[0], loss[1], y[rows[u, 0]], weights[rows[u, 1]], offset[rows[u, 2]])
        best = np.full(kept, ceiling if forced else values[u, 0] * (1 - margin) - 10 * floor[u])
        winners, fits = np.full(kept, -1), np.empty((len(moves), size))
        picks, penalty = np.empty(size, np.int64), np.empty(size)
        room, stops = workspace(block, size), (np.inf if exact else tol, floor[u], noise, jitter)
        for t in range(len(moves)):
            if not changes[t] < (0.0 if exact and not forced else np.inf):
                break
            place, j = lead + moves[t] // width, moves[t] % width
            _, entering, pull = _move_terms(model, w, place, j)
            trial = fits[t]
            for a in range(size):
                trial[a] = w[a] - model[1][j, a] * entering - model[0][place, a] * pull
                picks[a], penalty[a] = index[u, a], ridges[rows[u, 3], columns[u, a]]
            trial[place], picks[place], penalty[place] = entering, index[u, size + j], ridge[size + j]
            value, _ = refit_padded(block, picks, data, penalty, bound, trial, best[-1], stops, room)
            if value < best[-1]:
                _insert(best, winners, value, t)
        for at, t in enumerate(winners):
            if t >= 0:
                atoms[u, at, moves[t] // width] = columns[u, size + moves[t] % width]
                values[u, at] = best[at]
                for a in range(size):
                    ws[u, at, a] = fits[t, a]
