"""Several moves in a row in one kernel, for an X so small that calling each stage would cost more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .cpu import helper, inlined, kernel
from .numba_move import derivatives, exchange, rank
from .numba_sums import screen_units


class Data(NamedTuple):
    """A small design and a task's tables, as `_linear.task` describes them."""

    X: Array
    center: Array
    gain: Array
    block: Array  # every normalised column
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


class Move(NamedTuple):
    width: int  # candidates
    quota: Array  # trials for each count of filled slots
    rules: tuple[bool, ...]  # add, drop, swap, forced, exact
    loss: tuple[int, float]  # code and parameter
    ranking: tuple[int, float, bool]  # of the loss that ranks moves: code, negligible, quadratic


@helper
def screen(d: Data, u: int, move: Move, atoms: Array, w: Array, banned: Array, width: int) -> tuple:
    """Unit `u`'s working set as `exchange` takes it: index, columns and derivatives. `w` is (1, size)."""
    (_, n, p), (code, negligible, quadratic) = d.X.shape, move.ranking
    row, place, lead, size = d.rows[u : u + 1], d.places[d.source[u]], d.fixed.shape[1], w.shape[1]
    terms, totals = np.empty((4, 1, n), d.X.dtype), np.empty((1, 2))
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
        used = np.empty((1, len(atoms) + len(banned)), np.int64)
        for a in range(used.shape[1]):
            used[0, a] = atoms[a] if a < len(atoms) else banned[a - len(atoms)]
        screen_units(d.X, d.center, d.gain, d.source[u:], terms[2], terms[3], sums, lo, hi, lo, p)
        rank(
            sums,
            totals,
            d.bends,
            d.damping,
            row,
            used,
            found,
            d.intercept,
            d.nonnegative,
            d.limits[2],
            lo,
            hi,
        )
        for j in range(width):
            columns[0, size + j], index[0, size + j] = found[0, j], place[found[0, j]]
    return index, columns, terms


@inlined
def steps(
    d: Data, u: int, move: Move, times: int, atoms: Array, ws: Array, values: Array, banned: Array,
    ceiling: float,
) -> None:  # fmt: skip
    """Up to `times` moves for unit `u`, until one changes nothing. The arrays are those of `exchange`."""
    lead, lo, hi = d.fixed.shape[1], u - u, u - u + 1
    for _ in range(times):
        index, columns, terms = screen(d, u, move, atoms[0, 0], ws[0, :1], banned, move.width)
        exchange(
            d.block, index, columns, terms, d.y, d.weights, d.offset, d.rows[u:], d.ridges, d.floor[u:],
            move.quota, atoms, ws, values, move.loss, d.limits, move.rules, d.intercept, d.nonnegative,
            ceiling, lo, hi,
        )  # fmt: skip
        moved = False
        for a in range(atoms.shape[2]):
            moved |= columns[0, lead + a] != atoms[0, 0, a]
        if not moved:
            break


@kernel
def walk(
    d: Data, move: Move, times: Array, banned: Array, atoms: Array, ws: Array, values: Array, lo: int, hi: int
) -> None:
    for u in range(lo, hi):
        steps(d, u, move, times[u], atoms[u:], ws[u:], values[u:], banned[u], np.inf)
