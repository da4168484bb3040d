"""Loops over steps: to a size, and to a local optimum. Problems leave a loop as they finish."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.state import State, replaced
from .._problem.task import Task
from . import steps
from .tuning import WORTHWHILE

Stage = Callable[[Task, State], State]


def on(task: Task, state: State, mask: Tensor, stage: Stage) -> State:
    """Apply `stage` to the problems in `mask` (P,)."""
    which = mask.nonzero()[:, 0]
    if len(which) == 0:
        return state
    part = state if len(which) == state.problems else state.take(which)
    return replaced(state, which, stage(task, part), task.group_size)


def repeat(
    task: Task, state: State, stage: Stage, again: Callable[[State, State], Tensor], limit: int
) -> tuple[State, Tensor]:
    """Apply `stage` to each problem while `again(before, after)` holds. Also returns those cut off."""
    active = torch.arange(state.problems, device=state.value.device)
    part = state
    for _ in range(limit):
        new = stage(task, part)
        state = replaced(state, active, new, task.group_size)
        going = again(part, new).nonzero()[:, 0]
        part = new if len(going) == len(active) else new.take(going)
        active = active[going]
        if len(active) == 0:
            break
    return state, active


def while_it_helps(
    task: Task, state: State, stage: Stage, limit: int, gain: float = 0.0
) -> tuple[State, Tensor]:
    """`repeat`, until a turn lowers the objective by less than the share `gain` of the value."""
    return repeat(task, state, stage, lambda old, new: task.objective(new) < task.to_beat(old, gain), limit)


def counts(task: Task, state: State) -> Tensor:
    """(P, quotas): the groups in use."""
    return task.budget.count(state.groups >= 0)


def _approach(task: Task, state: State, size: Tensor, adding: bool) -> State:
    """Step towards `size` (P,) from one side, until it is reached or no group can move."""
    unpriced = dataclasses.replace(task, price=None) if task.price is not None else task
    sign = 1 if adding else -1

    def distance(part: State) -> Tensor:
        return (sign * (part.k[:, None] - counts(task, part))).clamp_(min=0)

    def step(_: Task, part: State) -> State:
        return steps.resize(unpriced, part, distance(part), adding)

    def again(old: State, new: State) -> Tensor:
        left = distance(new).sum(1)
        if task.steps and task.progress.shown:
            task.report(float((distance(old).sum() - left.sum()) / distance(aiming).sum()))
        # Under bounds a group that enters can push another out, so a lower value is progress too.
        return (left > 0) & ((left < distance(old).sum(1)) | (new.value < unpriced.to_beat(old)))

    def loop(_: Task, part: State) -> State:
        return repeat(task, part, step, again, task.max_passes + part.barred.shape[2])[0]

    aiming = state._replace(k=size)
    return on(task, aiming, distance(aiming).any(1), loop)._replace(k=state.k)


def grow(task: Task, state: State, size: Tensor | None = None) -> State:
    """Add the best groups until every quota has `size` (P,), by default its k."""
    return _approach(task, state, state.k if size is None else size, adding=True)


def shrink(task: Task, state: State, size: Tensor | None = None) -> State:
    """Remove the groups that are missed least until no quota has more than `size` (P,), by default its k."""
    return _approach(task, state, state.k if size is None else size, adding=False)


def settle(task: Task, state: State, turns: int) -> State:
    """Fill the supports to k and make up to `turns` exchanges. At a price, move until nothing helps."""
    if task.price is not None:
        return while_it_helps(task, state, steps.exchange, task.max_passes)[0]
    state = grow(task, state)
    if turns:
        state = while_it_helps(task, state, steps.exchange, turns, WORTHWHILE)[0]
    return state if task.features.bounds is None else grow(task, state)  # a refit can empty slots
