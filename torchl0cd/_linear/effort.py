"""What each level of `effort` adds. A level starts from the result of the one before and keeps the best."""

from __future__ import annotations

import functools
from dataclasses import replace

import torch
from torch import Tensor

from . import screening, starts
from .allowance import FEW_ATOMS, LARGE, LEVELS, OVERSHOOT, Level, patience, shape_of
from .descent import descend, grow, on, repeat, shrink
from .joint import each_output
from .newton import refit
from .state import State, places
from .task import Task

#: Every softmax trial is a joint refit of all classes, so the default effort stops after this many.
SOFTMAX_ROUNDS = 4
#: Above the size `LARGE`, the default effort takes only exchanges that gain this share of the value.
WORTHWHILE = 3e-3
#: The shares of a support that restarts discard, in turn, and the most atoms that one discards.
RUINS, LARGEST_RUIN = (0.3, 0.5, 0.2, 0.7, 0.4, 1.0, 0.3, 0.5), 16
#: Regrowth also avoids a random half of this many leading candidates, so that copies differ.
RIVALS = 16
#: A round of restarts that gains less than this share keeps its gain but does not renew the patience.
NOTABLE = 1e-3


def _settle(task: Task, state: State, target: Tensor, level: Level) -> State:
    return descend(task, state, target, level.breadth, level.exchanges)


def _detour(task: Task, state: State, target: Tensor, level: Level) -> State:
    """Grow past the target and come back. This finds atoms that only help together."""
    new = grow(task, state, state.sizes() + OVERSHOOT)
    new = new if task.priced else grow(task, shrink(task, new, target), target)
    elsewhere = (new.value - state.value).abs() > task.margin * state.value
    return task.better(on(task, new, target, elsewhere, functools.partial(_settle, level=level)), state)


def _restart(task: Task, state: State, target: Tensor, level: Level, copies: int, turn: int) -> State:
    """Discard a random part of the support in several copies, regrow each another way, and keep the best."""
    device, problems = target.device, state.problems
    new = task.resized(task.trimmed(state, 1), int(state.sizes().max()))  # filled slots first
    origin = torch.arange(problems, device=device).repeat_interleave(copies)
    new, size = new.take(origin), state.sizes()[origin]
    # Draws belong to slots and ranks, not problems or features, so batching or permuting changes nothing.
    generator = torch.Generator().manual_seed((task.options.seed + 7919 * turn) % 2**63)
    draws = torch.rand((RIVALS + new.slots, copies), generator=generator, dtype=torch.float32, device="cpu")
    coins, draws = draws.T.to(device).repeat(problems, 1).split([RIVALS, new.slots], 1)
    shares = torch.tensor(
        [RUINS[(turn * copies + c) % len(RUINS)] for c in range(copies)], dtype=torch.float32
    )
    count = (size[:, :1] * shares.to(device).repeat(problems)[:, None]).round().clamp(1, LARGEST_RUIN)
    out = places(-draws.masked_fill(new.atoms[:, 0] < 0, 2.0)) < count
    banned = new.atoms[:, 0].masked_fill(~out, -1)
    new = refit(task, new._replace(atoms=new.atoms.masked_fill(out[:, None], -1), w=0.5 * new.w))
    rivals = screening.leaders(task, new, RIVALS)
    banned = torch.cat([banned, rivals.masked_fill(coins[:, : rivals.shape[1]] > 0.5, -1)], 1)
    goal = size if task.priced else target[origin]
    new = _settle(task, grow(task, grow(task, new, goal, banned), goal), goal, level)
    best = task.total(new).view(problems, copies).argmin(1)
    return task.better(new.take(best + copies * torch.arange(problems, device=device)), state)


def _restarts(task: Task, state: State, target: Tensor, level: Level) -> State:
    copies = max(1, level.copies // (state.units.shape[1] if task.loss.coupled else 1))
    idle = (state.sizes()[:, 0] == 0) * level.patience
    for turn in range(level.rounds):
        if (idle >= level.patience).all():
            break
        step = functools.partial(_restart, level=level, copies=copies, turn=turn + level.rounds)
        state, before = on(task, state, target, idle < level.patience, step), task.total(state)
        idle = (idle + 1) * (task.total(state) >= (1 - NOTABLE) * before)
    return state


def _locally(task: Task, state: State, target: Tensor, level: Level, restart: bool) -> State:
    state = _detour(task, _settle(task, task.trimmed(state), target, level), target, level)
    return _restarts(task, state, target, level) if restart else state


def _thorough(task: Task, state: State, target: Tensor, effort: int) -> State:
    """One level of effort for problems with one support, up to the size `LARGE`."""
    level, few = LEVELS[effort], task.barrier.shape[1] <= FEW_ATOMS
    if few or not (level.scale and starts.apply(task, state)):
        return _locally(task, state, target, level, restart=few or effort > 1)
    if starts.fuses(task, state):
        state = starts.fused(task, state, target, level)
    else:
        state = _settle(task, task.trimmed(state), target, level)
        state = starts.challenge(task, state, target, level, functools.partial(_detour, level=level))
    if effort == 1:
        return state
    shape = shape_of(task.design)
    waits = [patience(shape, k, level) for k in target[:, 0].tolist()]
    for wait in sorted(set(waits) - {0}):
        restarts = functools.partial(_restarts, level=level._replace(patience=wait))
        state = on(task, state, target, torch.tensor(waits, device="cpu").to(target.device) == wait, restarts)
    return state


def grows(task: Task, state: State) -> bool:
    """Whether effort 1 can itself fit and grow a support, up to the size `LARGE`."""
    return starts.fuses(task, state) and task.barrier.shape[1] > FEW_ATOMS


def improve(task: Task, state: State, target: Tensor, effort: int) -> State:
    """One level of effort. `target` (P, C) is each support's size; a `lam` fit ignores it."""
    level = LEVELS[effort]
    if task.several(state) and not task.loss.coupled:
        return each_output(functools.partial(improve, effort=effort))(task, state, target)
    if effort == 1 and task.loss.coupled:
        return _settle(task, state, target, level._replace(exchanges=SOFTMAX_ROUNDS))
    settle, detour = (functools.partial(step, level=level) for step in (_settle, _detour))
    if task.several(state):
        state = detour(task, settle(task, state, target), target)
        state = repeat(task, state, target, each_output(detour), level.patience)[0]
        if effort == 3:
            brief = functools.partial(_restarts, level=LEVELS[1])
            state = repeat(task, state, target, each_output(brief), level.patience)[0]
        return settle(task, state, target)
    thorough, size = functools.partial(_thorough, effort=effort), state.sizes() if task.priced else target
    if int(size.max()) <= LARGE:
        return thorough(task, state, target)
    large = size[:, 0] > LARGE
    state = on(task, state, target, ~large, thorough)
    if effort > 1:
        return on(task, state, target, large, functools.partial(_locally, level=level, restart=True))
    return on(replace(task, margin=WORTHWHILE), state, target, large, settle)
