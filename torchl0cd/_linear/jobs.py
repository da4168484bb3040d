"""Runs the greedy start, the beam and the teams as jobs of one Numba kernel, several at a time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels import numba_starts
from .._kernels.cpu import arrays, spread
from .._kernels.numba_starts import BEAM, FIRST_TEAM, GREEDY, JOBS, SECOND_TEAM, Rules
from .._kernels.numba_walk import Data, Move
from .._losses import Loss, Squared
from .._runtime import spans
from . import allowance
from .allowance import LEADERS, OVERSHOOT, SURPLUS, Level, Shape, shape_of
from .compiled import Plan, kernel_move
from .descent import GROWTH, PRUNING
from .small import kernel_data
from .state import State
from .steps import ADD, DROP, LOOK, SWAP, Allowed, Breadth, quota
from .task import SOURCE, WEIGHT, Task

#: The jobs whose supports compete. They often meet in one, so each must beat the one before it by a
#: margin, and rounding does not decide.
_RIVALS, HANDICAPS = np.array([GREEDY, FIRST_TEAM, SECOND_TEAM]), 1 + 5e-6 * np.arange(3)[:, None]


class Brief(NamedTuple):
    """What all jobs of a call have in common."""

    moves: tuple[Move, ...]  # in the order of the kernel's kinds of move
    rules: Rules
    work: int  # about the multiply-adds of one job


@functools.lru_cache(64)
def brief(loss: Loss, shape: Shape, lead: int, slots: int, level: Level) -> Brief:
    """For supports of `lead` fixed columns and up to `slots` features."""
    sizes = range(lead + 1, lead + slots + max(OVERSHOOT, SURPLUS) + 2)

    def move(breadth: Breadth, allowed: Allowed, forced: bool = False, loss: Loss = loss) -> Move:
        trials = quota(breadth, shape.features, sizes, loss.quadratic)
        return kernel_move(Plan(breadth.width, trials, allowed.rules(forced, loss.quadratic), loss))

    moves = (
        move(GROWTH, ADD),
        move(PRUNING, DROP),
        move(PRUNING, DROP, loss=Squared()),
        move(level.breadth, SWAP),
        move(allowance.BRANCH, ADD),
        move(shape.settling, SWAP),
        move(allowance.WANDER, SWAP, forced=True),
        move(Breadth(LEADERS, 1, 1, 0), LOOK),
    )
    detour = allowance.always_detours(shape, level), OVERSHOOT
    rules = Rules(
        level.exchanges, shape.weak, loss.close, *detour, SURPLUS, allowance.PLACES, allowance.BATCH
    )
    size = lead + slots
    return Brief(moves, rules, 25 * (size + GROWTH.width) * (shape.rows + 100) * size)


def _run(
    data: Data, how: Brief, known: Sequence[Sequence[Array]], table: Array, listed: Array,
    phases: Iterable[tuple[int, int]], bar: Any,
) -> list[Array]:  # fmt: skip
    """The atoms, weights and values (jobs, P, ...) after the `phases`, which are ranges of jobs.

    `known` has the same three for the first jobs. The last one stands for the rest too.
    """
    out, problems = [np.array(parts) for parts in zip(*known, *[known[-1]] * (JOBS - len(known)))], len(table)
    done = np.zeros(problems, np.bool_)
    args = (data, how.moves, how.rules, table, listed, done, out[0][:, :, 0], out[1][:, :, 0], out[2])
    for start, stop in phases:

        def jobs(lo: int, hi: int, first: int = start * problems) -> None:
            numba_starts.starts(*args, first + lo, first + hi)
            bar.update(hi - lo)

        count = (stop - start) * problems
        spread(jobs, count, count * how.work, pieces=64)
    return out


def all_starts(data: Data, how: Brief, start: Sequence[Array], table: Array, bar: Any) -> list[Array]:
    """On a small X: the best atoms, weights and values of all jobs. `start` is those of a `State`."""
    listed = np.zeros((len(table), data.X.shape[2]), np.bool_)
    waits = how.rules.weak > 0 and len(table) >= torch.get_num_threads()  # or a thread would idle
    marks = (GREEDY, BEAM, FIRST_TEAM, JOBS) if waits else (GREEDY, FIRST_TEAM, JOBS)
    found = _run(data, how, [start], table, listed, itertools.pairwise(marks), bar)
    winner = _RIVALS[(found[2][_RIVALS] * HANDICAPS).argmin(0)], np.arange(len(table))
    return [part[winner] for part in found]


def teams(task: Task, ends: list[State], level: Level, table: Array, listed: Tensor) -> State | None:
    """The teams' jobs, on any X. None without kernels, or if a shortlist does not fit in the cache."""
    design, units = task.design, ends[0].units
    if not (task.compiled and design.resident):
        return None
    room = (len(design.cache.store) - 1) // (int(listed.sum(1).max()) + task.lead + 1)
    if not room:
        return None
    how, parts = brief(task.loss, shape_of(design), task.lead, ends[0].slots, level), []
    for run in spans(len(units), room):
        rows, (problem, feature) = task.rows[units[run, 0]], listed[run].nonzero().unbind(1)
        source = torch.cat([rows[problem, SOURCE], rows[:, SOURCE].repeat_interleave(task.lead)])
        held = design.cached(source, torch.cat([feature, task.fixed[rows[:, WEIGHT]].flatten()]))
        assert held is not None
        own = [end.take(run) for end in ends]
        known = [arrays(*end[1:]) for end in own], table[run], arrays(listed[run])[0]
        parts.append(_run(kernel_data(task, own[0]), how, *known, [(FIRST_TEAM, JOBS)], task.bar))
    found = (torch.from_numpy(np.concatenate(part, 1)[FIRST_TEAM:]).flatten(0, 1) for part in zip(*parts))
    return State(units.repeat(2, 1), *found)
