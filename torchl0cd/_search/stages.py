"""Ways out of a local optimum. Each takes supports of the right size, and never returns a worse objective."""

from __future__ import annotations

import dataclasses
import functools

import torch
from torch import Tensor

from . import pool, screen, steps
from .algebra import ranks_of
from .expansion import expand
from .loops import WORTHWHILE, counts, grow, on, settle, shrink, while_it_helps
from .state import State
from .task import Task

import os

E = lambda n, d: type(d)(os.environ.get(n, d))
#: The most turns of a loop of exchanges or of detours.
TURNS = E("TURNS", 8)
#: Copies of a problem in one round of restarts.
COPIES = 16
#: The shares of all groups that the copies bar, in turn.
BARRED_SHARES = (0.5, 0.3, 0.7, 0.5)


def _can_exchange(task: Task, state: State) -> bool:
    """With many outputs, a single swap is not worth its refit, unless the model is exact and needs none."""
    return task.exact or task.price is not None or steps.affords_trials(state)


def _settled(task: Task, state: State) -> State:
    return settle(task, state, TURNS if _can_exchange(task, state) else 0)


def exchanges(task: Task, state: State) -> State:
    """Swap a group for another, for as long as that helps."""
    return _settled(task, state)


def _detour(task: Task, state: State) -> State:
    extra = (counts(task, state) // E("DDIV", 4)).clamp(min=E("DMIN", 2))
    larger = steps.resize(dataclasses.replace(task, price=None), state, extra, True)
    back = settle(task, larger, 0) if task.price is not None else grow(task, shrink(task, larger))
    return task.better(back, state)


def detours(task: Task, state: State) -> State:
    """Grow past k and come back, for as long as that helps. This finds groups that only help together."""
    new = while_it_helps(task, state, _detour, E("DTURNS", 4), E("DGAIN", 3e-3))[0]
    return on(task, new, task.objective(new) < task.to_beat(state), _settled)


def _standing(task: Task, state: State) -> Tensor:
    """(P, S, groups): each group's rank, by its weights inside the support and then by its gain outside."""
    ranks = []
    for run in steps.chunks(task, state):
        part = state.take(run)
        gains = screen.group_gains(task, part, expand(task, part, task.columns(part.outputs, part.groups)))
        weights = part.weights[..., task.fixed_count :].unflatten(3, (part.slots, task.group_size))
        score = torch.cat([gains[..., :1], -1 / gains.clamp(min=0)], 2).to(weights.dtype)
        score.scatter_(2, part.groups + 1, weights.square().sum((2, 4)))
        ranks.append(ranks_of(score[..., 1:]))
    return torch.cat(ranks)


def restart(task: Task, state: State, turn: int) -> State:
    """In several copies, bar a random share of the groups, regrow without them, and settle. Keep the best."""
    _, supports, count = state.barred.shape
    device = state.barred.device
    opened = state._replace(barred=task.barred(state.outputs))
    origin = torch.arange(state.problems, device=device).repeat_interleave(
        COPIES, output_size=state.problems * COPIES
    )
    # Draws belong to ranks, not to problems or features, so batching or permuting changes nothing.
    generator = torch.Generator().manual_seed((task.seed + 7919 * turn) % 2**63)
    draws = torch.rand((count, COPIES, supports), generator=generator, dtype=torch.float32, device="cpu")
    shares = torch.tensor(BARRED_SHARES * (COPIES // len(BARRED_SHARES)), dtype=torch.float32, device="cpu")
    drawn = (draws < shares[:, None]).permute(1, 2, 0).to(device).repeat(state.problems, 1, 1)
    leaving = drawn.gather(2, _standing(task, opened)[origin])

    copies = opened.take(origin)
    new = copies._replace(barred=copies.barred | leaving, weights=0.5 * copies.weights)
    new = steps.refit_all(task, new.without(leaving) if new.slots else new)[0]
    new = settle(task, new, 0)._replace(barred=copies.barred)
    new = _settled(task, pool.confine(task, grow(task, new) if task.price is None else new))
    best = task.objective(new).view(-1, COPIES).argmin(1)
    return task.better(new.take(best + COPIES * torch.arange(state.problems, device=device)), state)


def restarts(task: Task, state: State, rounds: int, first: int) -> State:
    """Up to `rounds` rounds, until two in a row have not helped. `first` numbers the draws of the first."""
    idle = torch.zeros_like(state.k)
    for turn in range(first, first + rounds):
        new = on(task, state, idle < 2, functools.partial(restart, turn=turn))
        idle = (idle + 1) * (task.objective(new) >= task.to_beat(state, WORTHWHILE))
        state = new
    return state


def pool_exchanges(task: Task, state: State) -> State:
    """Let outsiders into the pool of `max_features` and cut it back, for as long as that helps."""

    def turn(_: Task, part: State) -> State:
        new = pool.confine(task, _detour(task, _settled(task, pool.widened(task, part))))
        return task.better(_detour(task, _settled(task, new)), part)

    return state if task.max_features is None else while_it_helps(task, state, turn, 3, WORTHWHILE)[0]
