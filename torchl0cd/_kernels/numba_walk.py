"""Several moves in a row in one kernel, for so few columns that calling each stage would cost more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy import uintp as ix

from .cpu import helper, inlined, kernel
from .numba_move import derivatives, exchange, rank
from .numba_sums import screen_units


class Data(NamedTuple):
    """A design and a task's tables, as `_linear.task` describes them."""

    X: Array  # without columns, unless it is small
    center: Array
    gain: Array
    block: Array  # normalised columns: all that a screen can find
    places: Array  # (sets, features + 2): where each is in `block`
    fixed: Array
    bends: Array
    damping: Array
    ridges: Array
    y: Array
    weights: Array
    offset: Array
    rows: Array  # this and the next two have one row for each unit of the batch
    source: Array
    floor: Array
    limits: tuple[float, float, float, float]  # tol, noise, jitter, margin
    intercept: bool
    nonnegative: bool


class View(NamedTuple):
    """The features that one unit screens. The first five are as in `Data`, with a leading axis of one."""

    X: Array
    center: Array
    gain: Array
    bends: Array
    damping: Array
    features: Array  # of the design, then -1
    order: Array  # where each feature of the design is in `features`, or -1; then -1


class Move(NamedTuple):
    width: int  # candidates
    quota: Array  # trials for each count of filled slots
    rules: tuple[bool, ...]  # add, drop, swap, forced, exact
    loss: tuple[int, float]  # code and parameter
    ranking: tuple[int, float, bool]  # of the loss that ranks moves: code, negligible, quadratic


@helper
def whole(d: Data, u: int) -> View:
    s, t, order = d.source[u], d.rows[u, 3], np.empty(d.X.shape[2] + 1, np.int64)
    for j in range(len(order)):
        order[j] = j
    order[-1] = -1
    tables = d.center[s : s + 1], d.gain[s : s + 1], d.bends[t : t + 1], d.damping[t : t + 1]
    return View(d.X[s : s + 1], tables[0], tables[1], tables[2], tables[3], order, order)


@helper
def narrowed(d: Data, u: int, listed: Array) -> View:
    """A copy of the `listed` (p,) features, laid out like X."""
    features, order, count = np.full(len(listed) + 1, -1), np.full(len(listed) + 1, -1), 0
    for j in range(len(listed)):
        if listed[j]:
            features[count], order[j] = j, count
            count += 1
    n, t, place = d.block.shape[1], d.rows[u, 3], d.places[d.source[u]]
    X, tables = np.empty((1, n, count), d.block.dtype), np.zeros((4, 1, count), d.block.dtype)
    for a in range(count):
        tables[1, 0, a], tables[2, 0, a] = 1, d.bends[t, features[a]]
        tables[3, 0, a] = d.damping[t, features[a]]
    for top in range(0, n, 64):
        for a in range(ix(count)):
            column = ix(place[features[a]])
            for i in range(ix(top), ix(min(top + 64, n))):
                X[0, i, a] = d.block[column, i]
    return View(X, tables[0], tables[1], tables[2], tables[3], features[: count + 1], order)


@inlined
def _screen(d: Data, view: View, u: int, move: Move, atoms: Array, w: Array, banned: Array) -> tuple:
    """Unit `u`'s working set as `exchange` takes it: index, columns and derivatives. `w` is (1, size)."""
    (_, n, p), (code, negligible, quadratic) = view.X.shape, move.ranking
    row, place, lead, size = d.rows[u : u + 1], d.places[d.source[u]], d.fixed.shape[1], w.shape[1]
    terms, totals, width = np.empty((4, 1, n), d.X.dtype), np.empty((1, 2)), min(move.width, p)
    columns, index = np.full((1, size + width + 1), -1), np.full((1, size + width + 1), -1)
    for a in range(size):
        columns[0, a] = d.fixed[row[0, 3], a] if a < lead else atoms[a - lead]
        index[0, a] = place[columns[0, a]]
    lo, hi = u - u, u - u + 1  # as literals they would compile every stage again
    derivatives(
        d.block,
        index,
        w,
        d.y,
        d.weights,
        d.offset,
        row,
        terms,
        totals,
        code,
        move.loss[1],
        negligible,
        lo,
        hi,
    )
    if width:
        sums, found = np.empty((1 if quadratic else 3, 1, p), d.X.dtype), np.empty((1, width), np.int64)
        used, first = np.empty((1, len(atoms) + len(banned)), np.int64), np.zeros((1, 4), np.int64)
        for a in range(used.shape[1]):
            used[0, a] = view.order[atoms[a] if a < len(atoms) else banned[a - len(atoms)]]
        screen_units(view.X, view.center, view.gain, first[0], terms[2], terms[3], sums, lo, hi, lo, p)
        rank(
            sums, totals, view.bends, view.damping, first, used, found, d.intercept, d.nonnegative,
            d.limits[2], lo, hi,
        )  # fmt: skip
        for j in range(width):
            columns[0, size + j] = view.features[found[0, j]]
            index[0, size + j] = place[columns[0, size + j]]
    return index, columns, terms


@helper
def steps(
    d: Data, view: View, u: int, move: Move, times: int, state: tuple, banned: Array, ceiling: float
) -> Array:
    """Up to `times` moves for unit `u`, until one changes nothing. Returns the last one's candidates.

    `state` is the atoms, weights and values that `exchange` takes.
    """
    (atoms, ws, values), lead, lo, hi = state, d.fixed.shape[1], u - u, u - u + 1
    candidates = banned[:0]
    for _ in range(times):
        index, columns, terms = _screen(d, view, u, move, atoms[0, 0], ws[0, :1], banned)
        candidates, moved = columns[0, ws.shape[2] :], False
        if not (move.rules[0] or move.rules[1] or move.rules[2]):
            break
        exchange(
            d.block, index, columns, terms, d.y, d.weights, d.offset, d.rows[u:], d.ridges, d.floor[u:],
            move.quota, atoms, ws, values, move.loss, d.limits, move.rules, d.intercept, d.nonnegative,
            ceiling, lo, hi,
        )  # fmt: skip
        for a in range(atoms.shape[2]):
            moved |= columns[0, lead + a] != atoms[0, 0, a]
        if not moved:
            break
    return candidates


@kernel
def walk(
    d: Data, move: Move, times: Array, banned: Array, atoms: Array, ws: Array, values: Array, lo: int, hi: int
) -> None:
    for u in range(lo, hi):
        steps(d, whole(d, u), u, move, times[u], (atoms[u:], ws[u:], values[u:]), banned[u], np.inf)
