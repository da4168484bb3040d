"""Supports to start from besides the greedy one, whose first picks can shut out a better set.

A beam grows beside the greedy support. The features that either considers, and the best single ones, make
the shortlist that `teams` search. Their results settle on all of X, and the best support wins.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._kernels.cpu import arrays
from .._kernels.numba_starts import WIDTH
from . import allowance, jobs, population, screening, small, teams
from .allowance import LEADERS, Level, allowances, shape_of
from .descent import GROWTH, descend, on
from .joint import Step
from .newton import refit
from .state import State, by_runs, concatenate
from .task import Task


def apply(task: Task, state: State) -> bool:
    """Under a quadratic loss every exchange is priced exactly, and the greedy start does well enough."""
    return task.plain(state) and not (task.priced or task.loss.quadratic or task.options.nonnegative)


def _best(task: Task, state: State, empty: State, target: Tensor, level: Level) -> State:
    problems, device = state.problems, target.device
    table = allowances(shape_of(task.design), target[:, 0].tolist(), level)
    allowed, slots = torch.from_numpy(table).to(device), int(target.max())
    beam, seen = population.beam(task, empty, target[:, 0], allowed[:, WIDTH], allowance.BRANCH)
    ends = [task.resized(end, slots) for end in (state, beam)]
    single, nearby = screening.leaders(task, concatenate(task.aligned(empty, state)), LEADERS).split(problems)
    found = torch.cat([seen, single, nearby[:, : GROWTH.width], *(end.atoms[:, 0] for end in ends)], 1)
    listed = found.new_zeros((problems, 1 + task.design.features), dtype=torch.bool)
    listed = listed.scatter_(1, found + 1, True)[:, 1:]

    rivals = jobs.teams(task, ends, level, table, listed)
    if rivals is None:
        rivals = teams.search(task, empty, ends, single, listed, allowed, level)
    rivals = descend(task, rivals, target.repeat(2, 1), level.breadth, level.exchanges)
    rivals = concatenate(task.aligned(state, rivals))
    winner = (rivals.value.view(-1, problems) * torch.from_numpy(jobs.HANDICAPS).to(state.value)).argmin(0)
    return rivals.take(winner * problems + torch.arange(problems, device=device))


def challenge(task: Task, state: State, target: Tensor, level: Level, detour: Step) -> State:
    """For each problem, the best of the settled `state`, its `detour` and the teams' supports."""
    nothing = state._replace(atoms=state.atoms[..., :0], w=torch.zeros_like(state.w[..., : task.lead]))
    empty, shape = refit(task, nothing), shape_of(task.design)
    bar = (shape.weak * empty.value).clamp(max=task.loss.close)
    state = on(task, state, target, (state.value <= bar) | allowance.always_detours(shape, level), detour)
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
    sizes, shape = target.numpy()[:, 0].tolist(), shape_of(task.design)
    state, table = task.resized(state, max(sizes)), allowances(shape, sizes, level)
    how = jobs.brief(task.loss, shape, task.lead, state.slots, level)

    def compute(run: slice) -> list[Tensor]:
        part = state.take(run)
        found = jobs.all_starts(small.kernel_data(task, part), how, arrays(*part[1:]), table[run], task.bar)
        return [torch.from_numpy(array) for array in found]

    return State(state.units, *by_runs(compute, task.chunks(state, level.breadth.width)))
