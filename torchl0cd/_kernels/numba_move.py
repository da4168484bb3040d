"""The three stages of `_linear.steps.move` for single outputs without groups, compiled for the CPU.

On small problems the torch version spends most of its time dispatching operations. Both versions make the
same decisions, and the tests hold them to that. `_linear.model` explains the formulas.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from numpy import uintp as ix

from .cpu import helper, kernel, leaf
from .numba_math import RUN, add_columns, loss_terms, without_padding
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


@leaf
def _under(score: Array, bar: float) -> np.int32:
    count = np.int32(0)
    for j in range(len(score)):
        count = np.int32(count + np.int32(score[j] < bar))
    return count


@leaf
def _lowest(score: Array, keys: Array, out: Array) -> None:
    """Write where the lowest scores are to `out`, padded with -1. Scores are at most zero, or inf.

    Counting vectorises and inserting does not, so this first looks for a bar that few scores are under.
    """
    real, wanted, total = score.dtype.type, len(out), score.dtype.type(0)
    for j in range(len(score)):
        total += score[j] if score[j] < 0 else real(0)
    bar, strict, guess = real(np.inf), real(0), total * real(2 / len(score))
    for _ in range(8):
        count = _under(score, guess)
        if count < wanted:
            strict = guess
        else:
            bar = guess
            if count <= wanted + 8 + wanted // 4:
                break
        guess = real(strict / 3 if bar == np.inf else 2 * bar if strict == 0 else -np.sqrt(strict * bar))
    keys[:], out[:], filled = np.inf, -1, 0
    for top in range(0, len(score), 32):
        run = score[top : top + 32]
        for j in range(len(run) if _under(run, bar) else 0):
            if run[j] < bar and run[j] < keys[-1]:
                filled = min(filled + 1, wanted)
                _insert(keys[:filled], out[:filled], run[j], top + j)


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
        for j in range(p):
            score[j] = score[j] if extra[j] < np.inf else real(np.inf)
        _lowest(score, keys, out[u])


@leaf
def _eliminate(table: Array, jitter: float, diagonal: Array) -> None:
    """Gauss-Jordan: [H, B] becomes [inverse of H, H \\ B]. Pivots are floored as in `cholesky`."""
    for a in range(ix(len(table))):
        scale = 1 / (max(table[a, a], 0.0) + jitter * diagonal[a] + 1e-30)
        table[a, a] = 1.0
        pivot = table[a]
        for j in range(ix(len(pivot))):
            pivot[j] *= scale
        for b in range(ix(len(table))):
            if b != a and table[b, a] != 0:  # it is zero for every empty slot
                factor, table[b, a], row = table[b, a], 0.0, table[b]
                for j in range(ix(len(pivot))):
                    row[j] -= factor * pivot[j]


@helper
def _model(sums: Array, ridge: Array, w: Array, jitter: float) -> tuple[Array, Array, Array]:
    """For the support's columns and then the candidates': the inverse Hessian beside the regressions on the
    support, the slopes, and the inverse Schur complements. `w` moves to the model's optimum.
    """
    size, end = len(w), ix(len(ridge))
    table, slope, own = np.empty((size, len(ridge))), sums[size + 1].copy(), sums[size].copy()
    for a in range(size):
        for j in range(end):
            table[a, j] = sums[a, j]
        own[a] = table[a, a] = sums[a, a] + ridge[a]
        slope[a] += ridge[a] * w[a]
    _eliminate(table, jitter, own)
    for a in range(size):
        gradient = slope[a]
        for b in range(ix(size)):
            w[b] -= table[a, b] * gradient
        for j in range(ix(size), end):
            slope[j] -= table[a, j] * gradient
            own[j] -= table[a, j] * sums[a, j]
    for j in range(ix(size), end):
        own[j] = 1 / (max(own[j], 0.0) + ridge[j] + 5 * jitter * sums[size, j] + 1e-30)
    return table, slope, own


@leaf
def _move_terms(
    w: float, inverse: float, cross: float, slope: float, own: float
) -> tuple[float, float, float]:
    """The change in value, the entering weight and the pull, for one candidate in one slot."""
    step, spread = -own * slope, cross * own
    leaving = w - cross * step
    pull = leaving / (inverse + spread * cross)
    return 0.5 * (leaving * pull + step * slope), step + spread * pull, pull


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
        table, slope, own = _model(sums, ridge, w, jitter)

        filled = 0
        for i in range(slots):
            filled += atoms[u, 0, i] >= 0
        changes, moves = np.full(quota[filled], np.inf), np.zeros(quota[filled], np.int64)
        may_add, prices = add, np.empty(size + width)
        for i in range(slots):
            empty, place = atoms[u, 0, i] < 0, lead + i
            enters = may_add if empty else swap
            may_add = may_add and not empty
            if not (enters or (drop and not empty)):
                continue
            held_w, inverse, cross = w[place], table[place, place], table[place]
            for j in range(ix(size), ix(size + width)):
                prices[j] = _move_terms(held_w, inverse, cross[j], slope[j], own[j])[0]
            for j in range(size, size + width):
                if prices[j] < changes[-1]:
                    real = columns[u, j] >= 0 and not (nonnegative and slope[j] >= 0)
                    if (real and enters) or (j == size + width - 1 and drop and not empty):
                        _insert(changes, moves, prices[j], i * width + j - size)

        data = (loss[0], loss[1], y[rows[u, 0]], weights[rows[u, 1]], offset[rows[u, 2]])
        best = np.full(kept, ceiling if forced else values[u, 0] * (1 - margin) - 10 * floor[u])
        winners, fits = np.full(kept, -1), np.empty((len(moves), size))
        picks, penalty = np.empty(size, np.int64), np.empty(size)
        room, stops = workspace(block, size), (np.inf if exact else tol, floor[u], noise, jitter)
        for t in range(len(moves)):
            if not changes[t] < (0.0 if exact and not forced else np.inf):
                break
            place, j = lead + moves[t] // width, size + moves[t] % width
            _, entering, pull = _move_terms(w[place], table[place, place], table[place, j], slope[j], own[j])
            trial = fits[t]
            for a in range(size):
                trial[a] = w[a] - table[a, j] * entering - table[place, a] * pull
                picks[a], penalty[a] = index[u, a], ridges[rows[u, 3], columns[u, a]]
            trial[place], picks[place], penalty[place] = entering, index[u, j], ridge[j]
            value, _ = refit_padded(block, picks, data, penalty, bound, trial, best[-1], stops, room)
            if value < best[-1]:
                _insert(best, winners, value, t)
        for at, t in enumerate(winners):
            if t >= 0:
                atoms[u, at, moves[t] // width] = columns[u, size + moves[t] % width]
                values[u, at] = best[at]
                for a in range(size):
                    ws[u, at, a] = fits[t, a]
