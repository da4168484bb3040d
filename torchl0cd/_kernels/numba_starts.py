"""`_linear.starts` in one kernel, for a small X. The tests hold both to the same decisions."""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array

from .cpu import helper, inlined, kernel, leaf
from .numba_newton import refit_padded, workspace
from .numba_walk import Data, Move, screen, steps

#: The starts, in order. All further ones are ranked too.
GREEDY, BEAM, RANKED = range(3)
#: The kinds of move, and those that each start takes once it has its first support.
ADD, DROP, PRUNE, SWAP = range(4)
_LEGS = np.array([[ADD, SWAP, ADD, DROP, SWAP], [SWAP, -1, -1, -1, -1], [PRUNE, SWAP, -1, -1, -1]])


@helper
def _refit(d: Data, u: int, move: Move, atoms: Array, w: Array) -> float:
    (tol, noise, jitter, _), row, lead = d.limits, d.rows[u], d.fixed.shape[1]
    index, ridge = np.empty(len(w), np.int64), np.empty(len(w))
    for a in range(len(w)):
        column = d.fixed[row[3], a] if a < lead else atoms[a - lead]
        index[a], ridge[a] = d.places[d.source[u], column], d.ridges[row[3], column]
    data = (move.loss[0], move.loss[1], d.y[row[0]], d.weights[row[1]], d.offset[row[2]])
    limits = (tol, d.floor[u], noise, jitter)
    bound, room = np.full(len(w), -np.inf), workspace(d.block, len(w))
    return refit_padded(d.block, index, data, ridge, bound, w, np.inf, limits, room)[0]


@leaf
def _copy(source: Array, out: Array) -> None:
    for a in range(len(source)):
        out[a] = source[a]


@leaf
def _count(atoms: Array) -> int:
    count = 0
    for atom in atoms:
        count += atom >= 0
    return count


@leaf
def _pack(atoms: Array, w: Array, out: Array, out_w: Array) -> None:
    """Copy a support and its weights to other slots, the filled ones first."""
    lead, count = len(w) - len(atoms), 0
    out[:], out_w[:] = -1, 0.0
    _copy(w[:lead], out_w)
    for a in range(len(atoms)):
        if atoms[a] >= 0 and count < len(out):
            out[count], out_w[lead + count] = atoms[a], w[lead + a]
            count += 1


@leaf
def _holds(supports: Array, atoms: Array) -> bool:
    """Whether one of `supports` has all of `atoms`."""
    for support in supports:
        missing = False
        for atom in atoms:
            found = False
            for other in support:
                found |= other == atom
            missing |= not found
        if not missing:
            return True
    return False


@inlined
def _beam(d: Data, u: int, add: Move, size: int, width: int, atoms: Array, w: Array, value: float) -> float:
    """Grow the empty support in `atoms` and `w`. Returns its value."""
    # Row 0 is the members of this size and row 1 those of the next, best first, or the other way round.
    members, ws = np.empty((2, width, len(atoms)), np.int64), np.empty((2, width, len(w)))
    values = np.full((2, width), np.inf)
    grown, fits, found = np.empty_like(members[:1]), np.empty_like(ws[:1]), np.empty((1, width))
    _copy(atoms, members[0, 0])
    _copy(w, ws[0, 0])
    values[0, 0] = value
    for turn in range(size):
        old, new, count = turn % 2, 1 - turn % 2, 0
        values[new] = np.inf
        for member in range(width):
            if values[old, member] == np.inf:
                break
            for at in range(width):
                _copy(members[old, member], grown[0, at])
                _copy(ws[old, member], fits[0, at])
                found[0, at] = np.inf if at else values[old, member]
            steps(d, u, add, u - u + 1, grown, fits, found, atoms[:0], values[new, -1])
            for at in range(width):
                if found[0, at] < values[new, -1] and not _holds(members[new, :count], grown[0, at]):
                    place, count = min(count, width - 1), min(count + 1, width)
                    while place > 0 and values[new, place - 1] > found[0, at]:
                        _copy(members[new, place - 1], members[new, place])
                        _copy(ws[new, place - 1], ws[new, place])
                        values[new, place] = values[new, place - 1]
                        place -= 1
                    _copy(grown[0, at], members[new, place])
                    _copy(fits[0, at], ws[new, place])
                    values[new, place] = found[0, at]
    _copy(members[size % 2, 0], atoms)
    _copy(ws[size % 2, 0], w)
    return values[size % 2, 0]


@kernel
def starts(
    d: Data, moves: tuple[Move, ...], exchanges: int, excess: Array, sizes: Array, widths: Array,
    weak: float, atoms: Array, ws: Array, values: Array, lo: int, hi: int,
) -> None:  # fmt: skip
    """Run the jobs `lo` to `hi`, one for each start of each unit. `excess` is how far each overshoots.

    `atoms`, `ws` and `values` are (starts, units, ...), and hold the present state for every start. A
    start that is left out gets the value inf. With `weak`, the greedy jobs must have ended before the others.
    """
    lead, margin, add = d.fixed.shape[1], d.limits[3], moves[ADD]
    for job in range(lo, hi):
        start, u = divmod(job, len(sizes))
        size, most, nothing = sizes[u], sizes[u] + excess[start], sizes[:0]
        values[start, u] = np.inf
        if start == BEAM and widths[u] < 2:
            continue
        work = np.full((1, 1, most), -1), np.zeros((1, 1, lead + most)), np.empty((1, 1))
        own, w, value = work[0][0, 0], work[1][0, 0], work[2][0]
        if start == GREEDY:
            _pack(atoms[start, u], ws[start, u], own, w)
        value[0] = _refit(d, u, add, own, w)
        if weak and start != GREEDY and not values[GREEDY, u] > weak * value[0]:
            continue
        fixed = w[:lead].copy()
        if start == BEAM:
            value[0] = _beam(d, u, add, size, widths[u], own, w, value[0])
        elif start != GREEDY:
            _copy(screen(d, u, add, own, work[1][0], nothing, most)[1][0, len(w) : -1], own)

        for turn, leg in enumerate(_LEGS[min(start, RANKED)]):
            if leg < 0:
                break
            times = exchanges if leg == SWAP else _count(own) - size
            if leg == ADD:
                times = (most if turn else size) - _count(own)
            steps(d, u, moves[leg], times, work[0], work[1], work[2], nothing, np.inf)
            best = values[start, u]
            if leg == PRUNE:
                w[:] = 0.0
                _copy(fixed, w)
                value[0] = _refit(d, u, add, own, w)
            elif leg == DROP and abs(value[0] - best) <= margin * best:
                break
            elif leg == SWAP and value[0] < best * (1 - margin) - 10 * d.floor[u]:
                _pack(own, w, atoms[start, u], ws[start, u])
                values[start, u] = value[0]
