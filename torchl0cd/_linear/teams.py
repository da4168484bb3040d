"""The search on a *shortlist* of each problem's features, by two teams with starts of their own.

The first team starts from the best single features and from the greedy support. The second starts from a
pruned ranking, from the beam on X and from a beam on the shortlist. Each settles its starts and then wanders.
In the kernel a step reads only the shortlist. This version masks the other features in a pass over X.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from .._kernels.numba_starts import NARROW_WIDTH, SIZE, TURNS
from .._losses import Squared
from . import population
from .allowance import BATCH, BRANCH, PLACES, SURPLUS, WANDER, Level, shape_of
from .descent import descend, shrink
from .newton import refit
from .state import State, concatenate
from .task import Task


def _ranked(task: Task, empty: State, target: Tensor, leaders: Tensor, surplus: int) -> State:
    """The first of the `leaders`, pruned by least squares. This finds features that help only together."""
    atoms = leaders[:, : int(target.max()) + surplus]
    atoms = atoms.masked_fill(torch.arange(atoms.shape[1], device=atoms.device) >= target + surplus, -1)
    state = empty._replace(atoms=atoms[:, None], w=F.pad(empty.w, (0, atoms.shape[1])))
    state = shrink(replace(task, loss=Squared()), state, target)
    return refit(task, state._replace(w=F.pad(empty.w, (0, state.slots))))


def search(
    task: Task,
    empty: State,
    ends: list[State],
    leaders: Tensor,
    listed: Tensor,
    allowed: Tensor,
    level: Level,
) -> State:
    """The best support of each problem's first team, then of each one's second.

    `ends` are the supports of the greedy start and of the beam on X, which has the value inf where there was
    none. `listed` (P, p) is the shortlists, and `allowed` the allowances.
    """
    units, problems, target = empty.units, empty.problems, allowed[:, SIZE, None]
    own = torch.arange(problems, device=units.device)[:, None]
    task = replace(task, rows=task.rows[units[:, 0]], floor=task.floor[units[:, 0]], shortlist=listed)
    empty, greedy, beam = (state._replace(units=own) for state in (empty, *ends))
    plain, pruned = (_ranked(task, empty, target, leaders, surplus) for surplus in (0, SURPLUS))
    narrow, _ = population.beam(task, empty, target[:, 0], allowed[:, NARROW_WIDTH], BRANCH)
    absent = greedy._replace(value=torch.full_like(greedy.value, torch.inf))

    seeds = concatenate(task.aligned(plain, pruned, greedy, beam, absent, narrow))
    present = (seeds.value < torch.inf).nonzero()[:, 0]
    settling = shape_of(task.design).settling
    settled = descend(task, seeds.take(present), target.repeat(6, 1)[present], settling, level.exchanges)
    seeds = task.put(seeds, present, settled)
    side_by_side = [seeds.take(slice(at * problems, (at + 2) * problems)) for at in (0, 2, 4)]
    best = population.wander(task, side_by_side, allowed[:, TURNS].repeat(2), PLACES, BATCH, WANDER)
    return best._replace(units=units.repeat(2, 1))
