"""`_linear.starts` and `_linear.teams` in one kernel. The tests hold both to the same decisions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .cpu import helper, inlined, kernel, leaf
from .numba_newton import refit_padded, workspace
from .numba_population import Members, admit, blank, evolve, mark, no_members, pack
from .numba_walk import Data, Move, View, narrowed, steps, whole

#: Each unit's jobs. The last two are the teams that search the shortlist which the first two draw up.
GREEDY, BEAM, FIRST_TEAM, SECOND_TEAM, JOBS = range(5)
#: The kinds of move.
ADD, DROP, PRUNE, SWAP, BRANCH, SETTLE, WANDER, LOOK = range(8)
#: The columns of `starts`' allowances.
SIZE, WIDTH, NARROW_WIDTH, TURNS = range(4)


class Rules(NamedTuple):
    """The constants that `_linear.allowance` describes."""

    exchanges: int
    weak: float
    close: float
    detours: bool
    overshoot: int
    surplus: int
    places: int
    batch: int


@helper
def _refit(d: Data, u: int, move: Move, state: tuple) -> None:
    atoms, w = state[0][0, 0], state[1][0, 0]
    (tol, noise, jitter, _), row, lead = d.limits, d.rows[u], d.fixed.shape[1]
    index, ridge = np.empty(len(w), np.int64), np.empty(len(w))
    for a in range(len(w)):
        column = d.fixed[row[3], a] if a < lead else atoms[a - lead]
        index[a], ridge[a] = d.places[d.source[u], column], d.ridges[row[3], column]
    data = (move.loss[0], move.loss[1], d.y[row[0]], d.weights[row[1]], d.offset[row[2]])
    limits = (tol, d.floor[u], noise, jitter)
    bound, room = np.full(len(w), -np.inf), workspace(d.block, len(w))
    state[2][0, 0] = refit_padded(d.block, index, data, ridge, bound, w, np.inf, limits, room)[0]


@helper
def _state(atoms: Array, w: Array, value: float, slots: int) -> tuple:
    """A copy of a support with this many slots, as `steps` takes it."""
    state = blank(slots - slots + 1, slots, len(w) - len(atoms))
    pack(atoms, w, state[0][0, 0], state[1][0, 0])
    state[2][0, 0] = value
    return state


@helper
def _resized(state: tuple, slots: int) -> tuple:
    return _state(state[0][0, 0], state[1][0, 0], state[2][0, 0], slots)


@helper
def _best(m: Members) -> tuple:
    return _state(m.atoms[0], m.ws[0], m.values[0], m.atoms.shape[1])


@leaf
def _count(state: tuple) -> int:
    count = 0
    for atom in state[0][0, 0]:
        count += atom >= 0
    return count


@inlined
def _greedy(d: Data, view: View, u: int, moves: tuple, rules: Rules, state: tuple, bar: float) -> tuple:
    """Grow `state` and settle it. Take a detour if it then has a value up to `bar`."""
    best, least, margin, size = state, np.inf, d.limits[3], state[0].shape[2]
    state = _resized(state, size + rules.overshoot)
    _refit(d, u, moves[ADD], state)
    for turn, leg in enumerate((ADD, SWAP, ADD, DROP, SWAP)):
        times = rules.exchanges if leg == SWAP else _count(state) - size
        if leg == ADD:
            times = size + (rules.overshoot if turn else 0) - _count(state)
        steps(d, view, u, moves[leg], times, state, d.source[:0], np.inf)
        value = state[2][0, 0]
        if leg == SWAP and value < least * (1 - margin) - 10 * d.floor[u]:
            best, least = _resized(state, size), value
        if (leg == SWAP and value > bar) or (leg == DROP and abs(value - least) <= margin * least):
            break
    return best


@inlined
def _beam(d: Data, view: View, u: int, move: Move, empty: tuple, width: int, seen: Array) -> tuple:
    size = empty[0].shape[2]
    m = no_members(width, size, d.fixed.shape[1])
    admit(m, empty[0][0, 0], empty[1][0, 0], empty[2][0, 0])
    evolve(d, view, u, move, m, size, width, seen)
    return _best(m)


@inlined
def _ranked(d: Data, view: View, u: int, moves: tuple, empty: tuple, surplus: int) -> tuple:
    size, lead = empty[0].shape[2], d.fixed.shape[1]
    state = _resized(empty, size + surplus)
    leaders = steps(d, view, u, moves[LOOK], u - u + 1, empty, d.source[:0], np.inf)
    for a in range(min(size + surplus, len(leaders))):
        state[0][0, 0, a] = leaders[a]
    steps(d, view, u, moves[PRUNE], _count(state) - size, state, d.source[:0], np.inf)
    state = _resized(state, size)
    for a in range(lead + size):
        state[1][0, 0, a] = empty[1][0, 0, a]
    _refit(d, u, moves[ADD], state)
    return state


@kernel
def starts(
    d: Data, moves: tuple[Move, ...], rules: Rules, allowances: Array, listed: Array, done: Array,
    atoms: Array, ws: Array, values: Array, lo: int, hi: int,
) -> None:  # fmt: skip
    """Run the jobs `lo` to `hi`. `atoms`, `ws` and `values` are (jobs, units, ...) and hold the greedy start.

    `listed` (units, p) is the shortlists. A greedy job that ends in a close fit marks its unit `done`, and
    later jobs are left out, with the value inf. The teams must wait for the other two jobs.
    """
    lead, nothing = d.fixed.shape[1], d.source[:0]
    for number in range(lo, hi):
        job, u = divmod(number, len(allowances))
        size, width, values[job, u] = allowances[u, SIZE], allowances[u, WIDTH], np.inf
        if done[u] or (job == BEAM and width < 2):
            continue
        view, empty = whole(d, u), blank(u - u + 1, size, lead)
        _refit(d, u, moves[ADD], empty)
        bar = min(rules.weak * empty[2][0, 0], rules.close)

        if job == GREEDY:
            state = _state(atoms[job, u], ws[job, u], np.inf, size)
            state = state if _count(state) else empty
            state = _greedy(d, view, u, moves, rules, state, np.inf if rules.detours else bar)
        elif job == BEAM:
            state = _beam(d, view, u, moves[BRANCH], empty, width, listed[u])
        else:
            short, m = narrowed(d, u, listed[u]), no_members(rules.places, size, lead)
            end, narrow = job - FIRST_TEAM, allowances[u, NARROW_WIDTH]  # it inherits the support of `end`
            for seed in range(3):
                if seed == 0:
                    state = _ranked(d, short, u, moves, empty, end * rules.surplus)
                elif seed == 1 and values[end, u] < np.inf:
                    state = _state(atoms[end, u], ws[end, u], values[end, u], size)
                elif seed == 2 and end == BEAM and narrow > 1:
                    state = _beam(d, short, u, moves[BRANCH], empty, narrow, listed[u, :0])
                else:
                    continue
                steps(d, short, u, moves[SETTLE], rules.exchanges, state, nothing, np.inf)
                admit(m, state[0][0, 0], state[1][0, 0], state[2][0, 0])
            evolve(d, short, u, moves[WANDER], m, allowances[u, TURNS], rules.batch, listed[u, :0])
            state = _best(m)
            steps(d, view, u, moves[SWAP], rules.exchanges if d.X.shape[2] else 0, state, nothing, np.inf)

        pack(state[0][0, 0], state[1][0, 0], atoms[job, u], ws[job, u])
        values[job, u] = state[2][0, 0]
        if job == BEAM:
            mark(state[0][0, 0], listed[u])
        elif job == GREEDY and not values[job, u] > bar:
            done[u] = True
        elif job == GREEDY:
            mark(state[0][0, 0], listed[u])
            for turn in range(2):
                leaders = steps(d, view, u, moves[LOOK], u - u + 1, empty if turn else state, nothing, np.inf)
                mark(leaders if turn else leaders[: moves[ADD].width], listed[u])
