"""Problems whose outputs have separate supports but are tied by softmax or by a total budget.

Each output takes a step on its own, with the others fixed. The steps are then tried together.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._losses import Multinomial
from . import steps
from .newton import refit
from .state import State, concatenate, places
from .task import Task

#: (task, state, target) -> state, where `target` (P, C) is the size that each support should have.
Step = Callable[[Task, State, Tensor], State]


def apart(task: Task, state: State) -> tuple[Task, State]:
    """Every output as a problem of its own. Under softmax the other classes become fixed offsets."""
    units = state.units.reshape(-1, 1)
    if isinstance(task.loss, Multinomial):
        z = task.logits(state.units, task.columns(state.units, state.atoms), state.w)
        loss, offsets = task.loss.one_against_rest(z)
        del z
        which = torch.arange(len(units), device=units.device)
        task, units = task.with_offsets(units[:, 0], offsets.flatten(0, 1), which, loss)
    atoms, w = (part.flatten(0, 1)[:, None] for part in (state.atoms, state.w))
    return task, refit(task, State(units, atoms, w, state.value.new_zeros(len(units))))


def _together(state: State, parts: State) -> State:
    """The inverse of `apart`. Under softmax the value is right only after a refit."""
    shape = state.units.shape
    atoms, w = (part[:, 0].unflatten(0, shape) for part in (parts.atoms, parts.w))
    return State(state.units, atoms, w, parts.value.view(shape).sum(1))


def _combine(task: Task, state: State, parts: State, rank: Tensor, count: Tensor) -> State:
    """Take the `parts` whose `rank` (P, C) is under `count` (P,), and fewer while that does not help.

    Classes that change at once can undo each other's gains; one alone cannot.
    """
    state, moved = task.aligned(state, _together(state, parts))
    while len(active := (count > 0).nonzero()[:, 0]):
        old, new = state.take(active), moved.take(active)
        taken = (rank[active] < count[active, None])[..., None]
        mixed = old._replace(
            atoms=torch.where(taken, new.atoms, old.atoms), w=torch.where(taken, new.w, old.w)
        )
        mixed = task.better(refit(task, mixed), old)
        state = task.put(state, active, mixed)
        fewer = (count[active] + 2) // 4 * (task.total(mixed) >= task.total(old))
        count = count.index_copy(0, active, fewer)
    return state


def _chunked(step: Step) -> Step:
    def run(task: Task, state: State, target: Tensor) -> State:
        parts = [step(task, state.take(chunk), target[chunk]) for chunk in task.chunks(state)]
        return concatenate(task.aligned(*parts))

    return run


def each_output(step: Step, forced: bool = False) -> Step:
    """Extend a step on single supports to any problem. A `forced` step stands even if it does not help."""

    @_chunked
    def tied(task: Task, state: State, target: Tensor) -> State:
        own, before = apart(task, state)
        after = step(own, before, target.reshape(-1, 1))
        if not task.loss.coupled:
            return _together(state, after)
        if forced:
            return refit(task, _together(state, after))
        gain = (own.total(before) - own.total(after)).view(state.units.shape)
        return _combine(task, state, after, places(gain), (gain > 0).sum(1))

    return lambda task, state, target: (tied if task.several(state) else step)(task, state, target)


def _offers(task: Task, parts: State, breadth: steps.Breadth, allowed: steps.Allowed) -> tuple[State, Tensor]:
    """Each output after its best addition or removal, and the fall in value (-inf if there is none)."""
    moved = steps.move(task, parts, breadth, allowed)
    changed = (moved.atoms != parts.atoms).any(2)[:, 0]
    return moved, (parts.value - moved.value).masked_fill(~changed, -torch.inf)


def spend(breadth: steps.Breadth) -> Step:
    """Give one more atom to the outputs that gain most, up to a total of `target[:, 0]`."""

    @_chunked
    def step(task: Task, state: State, target: Tensor) -> State:
        own, parts = apart(task, task.trimmed(state, 1))
        larger, gain = _offers(own, parts, breadth, steps.ADD)
        chosen = places(gain.view(state.units.shape)) < (target[:, 0] - task.count(state))[:, None]
        return refit(task, _together(state, larger.where(chosen.flatten(), parts)))

    return step


def transfer(breadth: steps.Breadth) -> Step:
    """Move atoms from the outputs that miss them least to those that gain most."""

    @_chunked
    def step(task: Task, state: State, target: Tensor) -> State:
        own, parts = apart(task, task.trimmed(state, 1))
        (larger, gain), (smaller, fall) = (
            _offers(own, parts, breadth, way) for way in (steps.ADD, steps.DROP)
        )
        gain = gain.view(state.units.shape)
        # Charging a giver at least its own gain means that no output is both a giver and a taker.
        cost = torch.maximum(-fall.view(gain.shape), gain)
        pairs = (gain.sort(dim=1, descending=True).values > cost.sort(dim=1).values).sum(1)
        taker, giver = places(gain), places(-cost)
        takes = taker < pairs[:, None]
        return _combine(
            task, state, larger.where(takes.flatten(), smaller), torch.where(takes, taker, giver), pairs
        )

    return step
