"""Loops over steps: grow to a size, shrink to a size, and descend to a local optimum.

Problems leave a loop as they finish, so there is one sync per pass and none per problem.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import torch
from torch import Tensor

from . import steps
from .certificate import best_coordinate
from .joint import Step, each_output
from .newton import refit
from .state import State
from .steps import Breadth
from .task import Task

GROWTH = Breadth(width=24, fewest=1, most=16, share=0.5)
PRUNING = Breadth(width=0, fewest=2, most=4, share=0.5)


def repeat(task: Task, state: State, target: Tensor, step: Step, limit: int) -> tuple[State, Tensor]:
    """Apply `step` to each problem until it stops helping. Also returns the problems that `limit` cut off."""
    active, part = torch.arange(state.problems, device=target.device), state
    for _ in range(limit):
        new = step(task, part, target)
        state = task.put(state, active, new)
        again = (task.total(new) < task.threshold(part)).nonzero()[:, 0]
        if len(again) < len(active):
            active, new, target = active[again], new.take(again), target[again]
        part = new
        if not len(active):
            break
    return state, active


def on(task: Task, state: State, target: Tensor, mask: Tensor, step: Step) -> State:
    """Apply `step` to the problems in `mask`."""
    which = mask.nonzero()[:, 0]
    if len(which) == state.problems:
        return step(task, state, target)
    return task.put(state, which, step(task, state.take(which), target[which])) if len(which) else state


def _add(task: Task, state: State, target: Tensor, banned: Tensor | None) -> State:
    """One step towards `target`, without the `banned` (P, .) atoms."""
    size = state.sizes()[:, 0]
    count = torch.minimum(target[:, 0] - size, steps.stride(task, size))
    if (count == 1).all():
        return steps.move(task, state, GROWTH, steps.ADD, banned)
    for several in (False, True):
        if len(which := (count > 1 if several else count == 1).nonzero()[:, 0]):
            part, out = state.take(which), None if banned is None else banned[which]
            if several:
                part = steps.add_several(task, part, GROWTH, count[which], out)
            else:
                part = steps.move(task, part, GROWTH, steps.ADD, out)
            state = task.put(state, which, part)
    return state


def grow(task: Task, state: State, target: Tensor, banned: Tensor | None = None) -> State:
    """Add atoms until each support has its `target` (P, C) size, or no atom can enter."""
    task = replace(task, lam=0.0) if task.lam else task
    state, size = task.resized(state, max(state.slots, int(target.max()))), state.sizes()
    if steps.walks(task, state) and (size < target).any():
        singly = target.clamp(max=steps.single_steps(task)) - size
        state = steps.walk(task, state, GROWTH, steps.ADD, singly[:, 0], banned)
        size = state.sizes()
    short = (size < target).any(1)
    while short.any():
        step = functools.partial(_add, banned=None if banned is None else banned[short])
        old, state = state, on(task, state, target, short, each_output(step, forced=True))
        before, size = size, state.sizes()
        progress = (size > before).any(1)
        if task.options.nonnegative:  # an atom that enters can push another out
            progress |= state.value < task.threshold(old)
        short &= progress & (size < target).any(1)
    return state


def _drop(task: Task, state: State, target: Tensor) -> State:
    over = state.sizes()[:, 0] > target[:, 0]
    return on(task, state, target, over, lambda task, part, _: steps.move(task, part, PRUNING, steps.DROP))


def shrink(task: Task, state: State, target: Tensor) -> State:
    """Remove the atoms that are missed least until no support is above its `target`."""
    surplus = state.sizes() - target
    if steps.walks(task, state):
        return task.trimmed(steps.walk(task, state, PRUNING, steps.DROP, surplus[:, 0]))
    for _ in range(int(surplus.max())):
        state = on(task, state, target, (state.sizes() > target).any(1), each_output(_drop, forced=True))
    return task.trimmed(state)


def _swap(task: Task, state: State, target: Tensor, breadth: Breadth) -> State:
    new = steps.move(task, state, breadth, steps.SWAP)
    return grow(task, new, target) if task.options.nonnegative else new  # an exchange can empty other slots


def _priced(task: Task, state: State, target: Tensor, breadth: Breadth) -> State:
    size = state.sizes()
    return steps.priced_move(task, task.resized(state, int((size + steps.bite(size)).max())), breadth)


def descend(task: Task, state: State, target: Tensor, breadth: Breadth, limit: int) -> State:
    """Exchange atoms, and in a `lam` fit also add and remove them, until nothing helps."""
    if steps.walks(task, state) and not task.priced:
        return steps.walk(task, state, breadth, steps.SWAP, limit)
    step = each_output(functools.partial(_priced if task.priced else _swap, breadth=breadth))
    return repeat(task, state, target, step, task.options.max_passes if task.priced else limit)[0]


def certify(task: Task, state: State, breadth: Breadth) -> tuple[State, Tensor]:
    """Descend until no exact single-coordinate move helps. Also returns where that was reached (P,)."""
    precise = task.precise()

    def check(task: Task, state: State, target: Tensor) -> State:
        if not task.plain(state):  # a group or a shared feature is no single coordinate
            return _priced(task, state, target, breadth)
        return best_coordinate(task, task.trimmed(state, 1), breadth)

    def resume(task: Task, state: State, target: Tensor) -> State:
        return refit(precise, descend(task, state, target, breadth, 0))

    def step(_: Task, state: State, target: Tensor) -> State:
        moved = each_output(check)(precise, state, target)
        helped = precise.total(moved) < precise.threshold(state)
        return on(task, moved, target, helped, resume)

    state, cut_off = repeat(precise, refit(precise, state), state.sizes(), step, task.options.max_passes)
    return state, torch.ones_like(state.value, dtype=torch.bool).index_fill(0, cut_off, False)
