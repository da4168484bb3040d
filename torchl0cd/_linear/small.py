"""Runs many moves in one Numba kernel, when X is small."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels import numba_starts, numba_walk
from .._kernels.cpu import arrays, spread
from .._kernels.numba_walk import Data
from .compiled import Plan, banned_atoms, flags, kernel_move, outputs, work
from .state import Offers, State
from .task import SOURCE, Task


def _data(task: Task, state: State) -> Data:
    assert task.design.small is not None
    units = state.units.numpy()[:, 0]
    fields: tuple[Any, ...] = (
        *task.design.small, *arrays(task.fixed, task.bends, task.damping, task.ridge), *task.tables(units),
        task.rows.numpy()[units, SOURCE], task.floor.numpy()[units],
        (task.tol, task.noise, task.jitter, task.margin), *flags(task),
    )  # fmt: skip
    return Data(*fields)


def applies(task: Task, state: State) -> bool:
    return task.compiled and task.plain(state) and task.design.small is not None


def walk(
    task: Task, state: State, plan: Plan, times: Tensor | int, banned: Tensor | None, keep: int
) -> Offers:
    """Up to `times` moves in a row, without the `banned` (P, .) atoms."""
    design, counts, out = task.design, np.empty(state.problems, np.int64), outputs(state, keep)
    counts[:] = times.numpy().clip(0) if isinstance(times, Tensor) else times
    args = (_data(task, state), kernel_move(task, plan), counts, banned_atoms(state, banned), *out)
    task.bar.update()
    step = work(task, state, plan) + bool(plan.width) * 3 * design.rows * design.features
    spread(lambda lo, hi: numba_walk.walk(*args, lo, hi), state.problems, step * int(counts.sum()), pieces=8)
    return Offers(*map(torch.from_numpy, out))


def starts(
    task: Task, state: State, plans: list[Plan], exchanges: int, excess: Array, sizes: Array, widths: Array,
    weak: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The atoms, weights and values (starts, P, ...) from `numba_starts.starts`."""
    atoms, w, value = (part[None].repeat(len(excess), 0) for part in outputs(state, 1))
    moves, out = (
        tuple(kernel_move(task, plan) for plan in plans),
        (atoms[:, :, 0], w[:, :, 0], value[:, :, 0]),
    )
    args = (_data(task, state), moves, exchanges, excess, sizes, widths, weak, *out)

    def run(first: int, count: int) -> None:
        def jobs(lo: int, hi: int) -> None:
            numba_starts.starts(*args, first + lo, first + hi)
            task.bar.update(hi - lo)

        spread(jobs, count, 20 * count * work(task, state, plans[0]), pieces=64)

    if weak:  # the other starts wait for the greedy one
        run(0, state.problems)
        run(state.problems, value.size - state.problems)
    else:
        run(0, value.size)
    return atoms, w, out[2]
