"""Supports to start from besides the greedy one, whose first picks can shut out a better set.

A beam grows beside the greedy support. The features that either considers, and the best single ones, make
the shortlist that `teams` search. Their results settle on all of X, and the best support wins.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._kernels.numba_starts import FIRST_TEAM, GREEDY, SECOND_TEAM, WIDTH, Rules
from .._losses import Squared
from . import allowance, population, screening, small, steps, teams
from .allowance import LEADERS, SURPLUS, Level, allowances
from .compiled import Plan
from .descent import GROWTH, PRUNING, descend, on
from .joint import Step
from .newton import refit
from .state import State, by_runs, concatenate
from .steps import Breadth
from .task import Task

#: The jobs whose supports compete. They often meet in one, so each must beat the one before it by a
#: margin, and rounding does not decide.
_RIVALS, _HANDICAPS = np.array([GREEDY, FIRST_TEAM, SECOND_TEAM]), 1 + 5e-6 * np.arange(3)[:, None]


def apply(task: Task, state: State) -> bool:
    """Under a quadratic loss every exchange is priced exactly, and the greedy start does well enough."""
    return task.plain(state) and not (task.priced or task.loss.quadratic or task.options.nonnegative)


def _for_kernel(task: Task, slots: int, level: Level) -> tuple[list[Plan], Rules]:
    """The plans are in the order of the kernel's kinds of move."""
    slots += max(allowance.OVERSHOOT, SURPLUS)
    plans = [
        steps.plan(task, slots, GROWTH, steps.ADD),
        steps.plan(task, slots, PRUNING, steps.DROP),
        steps.plan(replace(task, loss=Squared()), slots, PRUNING, steps.DROP),
        steps.plan(task, slots, level.breadth, steps.SWAP),
        steps.plan(task, slots, allowance.BRANCH, steps.ADD),
        steps.plan(task, slots, allowance.settling(task), steps.SWAP),
        steps.plan(task, slots, allowance.WANDER, steps.SWAP, forced=True),
        steps.plan(task, slots, Breadth(LEADERS, 1, 1, 0), steps.LOOK),
    ]
    detour = allowance.always_detours(task, level), allowance.OVERSHOOT
    team = SURPLUS, allowance.PLACES, allowance.BATCH
    return plans, Rules(level.exchanges, allowance.weak(task), task.loss.close, *detour, *team)


def _best(task: Task, state: State, empty: State, target: Tensor, level: Level) -> State:
    table, problems, device = allowances(task, target[:, 0].tolist(), level), state.problems, target.device
    allowed, slots = torch.from_numpy(table).to(device), int(target.max())
    beam, seen = population.beam(task, empty, target[:, 0], allowed[:, WIDTH], allowance.BRANCH)
    ends = [task.resized(end, slots) for end in (state, beam)]
    single, nearby = screening.leaders(task, concatenate(task.aligned(empty, state)), LEADERS).split(problems)
    found = torch.cat([seen, single, nearby[:, : GROWTH.width], *(end.atoms[:, 0] for end in ends)], 1)
    listed = found.new_zeros((problems, 1 + task.design.features), dtype=torch.bool)
    listed = listed.scatter_(1, found + 1, True)[:, 1:]

    rivals = small.teams(task, ends, *_for_kernel(task, slots, level), table, listed)
    if rivals is None:
        rivals = teams.search(task, empty, ends, single, listed, allowed, level)
    rivals = descend(task, rivals, target.repeat(2, 1), level.breadth, level.exchanges)
    rivals = concatenate(task.aligned(state, rivals))
    winner = (rivals.value.view(-1, problems) * torch.from_numpy(_HANDICAPS).to(state.value)).argmin(0)
    return rivals.take(winner * problems + torch.arange(problems, device=device))


def challenge(task: Task, state: State, target: Tensor, level: Level, detour: Step) -> State:
    """For each problem, the best of the settled `state`, its `detour` and the teams' supports."""
    nothing = state._replace(atoms=state.atoms[..., :0], w=torch.zeros_like(state.w[..., : task.lead]))
    empty = refit(task, nothing)
    bar = (allowance.weak(task) * empty.value).clamp(max=task.loss.close)
    state = on(task, state, target, (state.value <= bar) | allowance.always_detours(task, level), detour)
    mask = state.value > bar

    def step(task: Task, part: State, goal: Tensor) -> State:
        slots, own = int(goal.max()), empty.take(mask)

        def compute(run: slice) -> State:
            return task.resized(_best(task, part.take(run), own.take(run), goal[run], level), slots)

        return State(*by_runs(compute, task.chunks(part, level.breadth.width)))

    return on(task, state, target, mask, step)


def fuses(task: Task, state: State) -> bool:
    """Whether `fused` applies."""
    return apply(task, state) and small.applies(task, state)


def fused(task: Task, state: State, target: Tensor, level: Level) -> State:
    """Grow `state` to `target`, settle it and `challenge` it, all in one kernel."""
    sizes = target.numpy()[:, 0].tolist()
    state, table = task.resized(state, max(sizes)), allowances(task, sizes, level)
    plans, rules = _for_kernel(task, state.slots, level)

    def compute(run: slice) -> list[Tensor]:
        found = small.starts(task, state.take(run), plans, rules, table[run])
        winner = _RIVALS[(found[2][_RIVALS] * _HANDICAPS).argmin(0)], np.arange(run.stop - run.start)
        return [torch.from_numpy(part[winner]) for part in found]

    return State(state.units, *by_runs(compute, task.chunks(state, level.breadth.width)))
