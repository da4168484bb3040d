"""Runs many moves in one Numba kernel, on a small X or on a shortlist of its features."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels import numba_starts, numba_walk
from .._kernels.cpu import arrays, spread
from .._kernels.numba_starts import BEAM, FIRST_TEAM, GREEDY, JOBS, Rules
from .._kernels.numba_walk import Data
from .._runtime import spans
from .compiled import Plan, banned_atoms, flags, kernel_move, outputs, work
from .state import State
from .task import SOURCE, WEIGHT, Task


def _data(task: Task, state: State) -> Data:
    units = state.units.numpy()[:, 0]
    fields: tuple[Any, ...] = (
        *task.design.arrays, *arrays(task.fixed, task.bends, task.damping, task.ridge), *task.tables(units),
        task.rows.numpy()[units, SOURCE], task.floor.numpy()[units],
        (task.tol, task.noise, task.jitter, task.margin), *flags(task),
    )  # fmt: skip
    return Data(*fields)


def applies(task: Task, state: State) -> bool:
    return task.compiled and task.plain(state) and task.design.small is not None


def walk(task: Task, state: State, plan: Plan, times: Tensor | int, banned: Tensor | None) -> State:
    """Up to `times` moves in a row, without the `banned` (P, .) atoms."""
    design, counts, out = task.design, np.empty(state.problems, np.int64), outputs(state, 1)
    counts[:] = times.numpy().clip(0) if isinstance(times, Tensor) else times
    args = (_data(task, state), kernel_move(task, plan), counts, banned_atoms(state, banned), *out)
    task.bar.update()
    step = work(task, state, plan) + bool(plan.width) * 3 * design.rows * design.features
    spread(lambda lo, hi: numba_walk.walk(*args, lo, hi), state.problems, step * int(counts.sum()), pieces=8)
    return State(state.units, *map(torch.from_numpy, (out[0], out[1], out[2][:, 0])))


def _run(
    task: Task, states: list[State], plans: list[Plan], rules: Rules, table: Array, listed: Array,
    phases: Iterable[tuple[int, int]],
) -> list[Array]:  # fmt: skip
    """The atoms, weights and values (jobs, P, ...) after the `phases`, which are ranges of jobs.

    `states` are those of the first jobs. The last one stands for the rest too.
    """
    state, known = states[0], [[part.numpy() for part in each[1:]] for each in states]
    out = [np.array(parts) for parts in zip(*known, *known[-1:] * (JOBS - len(known)))]
    moves = tuple(kernel_move(task, plan) for plan in plans)
    done = np.zeros(state.problems, np.bool_)
    args = (_data(task, state), moves, rules, table, listed, done, out[0][:, :, 0], out[1][:, :, 0], out[2])
    for start, stop in phases:

        def jobs(lo: int, hi: int, first: int = start * state.problems) -> None:
            numba_starts.starts(*args, first + lo, first + hi)
            task.bar.update(hi - lo)

        count = (stop - start) * state.problems
        spread(jobs, count, 40 * count * work(task, state, plans[0]), pieces=64)
    return out


def starts(task: Task, state: State, plans: list[Plan], rules: Rules, table: Array) -> list[Array]:
    """All jobs of `numba_starts.starts`, on a small X."""
    listed = np.zeros((state.problems, task.design.features), np.bool_)
    waits = rules.weak > 0 and state.problems >= torch.get_num_threads()  # or a thread would idle
    marks = (GREEDY, BEAM, FIRST_TEAM, JOBS) if waits else (GREEDY, FIRST_TEAM, JOBS)
    return _run(task, [state], plans, rules, table, listed, itertools.pairwise(marks))


def teams(
    task: Task, ends: list[State], plans: list[Plan], rules: Rules, table: Array, listed: Tensor
) -> State | None:
    """The teams' jobs, on any X. None without kernels, or if a shortlist does not fit in the cache."""
    design, units = task.design, ends[0].units
    if not (task.compiled and design.resident):
        return None
    room = (len(design.cache.store) - 1) // (int(listed.sum(1).max()) + task.lead + 1)
    if not room:
        return None
    parts = []
    for run in spans(len(units), room):
        rows, (problem, feature) = task.rows[units[run, 0]], listed[run].nonzero().unbind(1)
        source = torch.cat([rows[problem, SOURCE], rows[:, SOURCE].repeat_interleave(task.lead)])
        held = design.cached(source, torch.cat([feature, task.fixed[rows[:, WEIGHT]].flatten()]))
        assert held is not None
        own = [end.take(run) for end in ends]
        parts.append(_run(task, own, plans, rules, table[run], arrays(listed[run])[0], [(FIRST_TEAM, JOBS)]))
    found = (torch.from_numpy(np.concatenate(part, 1)[FIRST_TEAM:]).flatten(0, 1) for part in zip(*parts))
    return State(units.repeat(2, 1), *found)
