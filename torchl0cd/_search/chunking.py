"""Keeping a step within the workspace, by running it on a few problems at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._problem.state import State, joined
from .._problem.task import Task
from .._runtime import MIB, spans


def _bytes_per_problem(task: Task, state: State) -> int:
    """Roughly, at the peak of a step."""
    design = task.design
    _, supports, outputs = state.outputs.shape
    candidates = min(task.breadth.candidates + state.slots + 2 * outputs, state.barred.shape[2])
    columns = task.fixed_count + (state.slots + candidates) * task.group_size
    screening = 6 * outputs * design.features * design.dtype.itemsize
    model = 4 * columns * (columns + outputs) * design.wide.itemsize
    if task.gram is None:
        expansion = 6 * outputs * design.planned_rows * design.dtype.itemsize
    else:
        expansion = state.weights.shape[3] * design.features * design.wide.itemsize
    return supports * (screening + model + expansion)


def chunks(task: Task, state: State) -> list[slice]:
    """Runs of problems whose step fits in the workspace."""
    room = max(task.design.workspace // 2, MIB)
    return list(spans(state.problems, room // _bytes_per_problem(task, state)))


def in_chunks(step: Callable[..., State]) -> Callable[..., State]:
    """Run `step(task, state, ...)` on each chunk. Further tensors have one entry for each problem."""

    @functools.wraps(step)
    def chunked(task: Task, state: State, *per_problem: Tensor, **options: Any) -> State:
        runs = chunks(task, state)
        if len(runs) == 1:
            return step(task, state, *per_problem, **options)
        parts = []
        for run in runs:
            part = state.take(run).trimmed(task.group_size)
            parts.append(step(task, part, *(values[run] for values in per_problem), **options))
        return joined(parts, task.group_size)

    return chunked
