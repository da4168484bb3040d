"""Runs many moves in a row in one Numba kernel, on a small X."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels import numba_walk
from .._kernels.cpu import arrays, spread
from .._kernels.numba_walk import Data
from .compiled import Plan, banned_atoms, flags, kernel_move, outputs, work
from .state import State
from .task import SOURCE, Task


def kernel_data(task: Task, state: State) -> Data:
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
    args = (kernel_data(task, state), kernel_move(plan), counts, banned_atoms(state, banned), *out)
    task.bar.update()
    step = work(task, state, plan) + bool(plan.width) * 3 * design.rows * design.features
    spread(lambda lo, hi: numba_walk.walk(*args, lo, hi), state.problems, step * int(counts.sum()), pieces=8)
    return State(state.units, *map(torch.from_numpy, (out[0], out[1], out[2][:, 0])))
