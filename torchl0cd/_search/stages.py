"""Ways out of a local optimum. Each takes supports of the right size, and never returns a worse objective."""

from __future__ import annotations

import dataclasses
import functools

import torch
from torch import Tensor

from .._model import screen
from .._model.expansion import expand
from .._problem.algebra import ranks_of
from .._problem.state import State
from .._problem.task import Task
from . import pool, steps
from .apart import each_output, transfer
from .loops import counts, grow, on, settle, shrink, while_it_helps
from .tuning import TURNS, WORTHWHILE, affords_trials, is_small

#: A turn that refits many outputs is costly, so it must gain this share to earn another, up to three.
COSTLY_GAIN, COSTLY_TURNS = 1e-2, 3
#: The least that a detour adds if trials check it, which is room for a few decoys beside a useful pair.
LONG_DETOUR = 8
#: `other_routes` tries this many first picks, for supports up to this size.
#: In longer ones, later picks make up for the first.
FIRST_PICKS, SHORT_SUPPORT = 8, 4
#: Copies of a problem in one round of restarts.
COPIES = 32
#: The shares of all groups that the copies bar, in turn.
BARRED_SHARES = (0.5, 0.3, 0.7, 0.5)


def _settled(task: Task, state: State) -> State:
    """Where a swap is neither priced exactly nor cheap to refit, as with many outputs, none is tried."""
    affordable = task.exact or task.price is not None or affords_trials(state)
    return settle(task, state, TURNS if affordable else 0)


def exchanges(task: Task, state: State) -> State:
    """Swap a group for another, while that helps. Outputs with their own supports all swap at once."""
    if state.outputs.shape[1] > 1 and not task.exact:
        state = while_it_helps(task, state, each_output(steps.exchange), COSTLY_TURNS, COSTLY_GAIN)[0]
    return _settled(task, state)


def transfers(task: Task, state: State) -> State:
    """Under a total budget, move groups between outputs, for as long as that helps."""
    if not task.budget.pooled or task.price is not None or state.outputs.shape[1] == 1:
        return state
    return grow(task, while_it_helps(task, state, transfer, TURNS, WORTHWHILE)[0])


def _detour(task: Task, state: State) -> State:
    """A long one in one step each way, where trials check the moves. Otherwise a short one, in strides."""
    checked = affords_trials(state)
    extra = (counts(task, state) // 4).clamp(min=LONG_DETOUR if checked else 2)
    unpriced = dataclasses.replace(task, price=None)
    if state.outputs.shape[2] == 1:
        larger = steps.overshoot(unpriced, state, extra)
    else:  # many outputs need many directions, so overlapping groups would waste the detour
        larger = steps.resize(unpriced, state, extra, True, True)
    if task.price is not None:
        return task.better(settle(task, larger, 0).trimmed(task.group_size), state)
    if checked or task.exact:
        larger = steps.resize(
            task, larger, (counts(task, larger) - state.k[:, None]).clamp(min=0), False, True
        )
    return task.better(grow(task, shrink(task, larger)), state)


def _detours(task: Task, state: State) -> State:
    """Grow past k and come back. This finds groups that only help together."""
    if task.budget.pooled and not (task.exact or affords_trials(state)):
        return state  # `transfers` does this job
    return while_it_helps(
        task,
        state,
        _detour,
        COSTLY_TURNS if state.outputs.shape[2] > 1 and not is_small(state) else 1,
        COSTLY_GAIN,
    )[0]


def _best_copy(task: Task, state: State, copies: State) -> State:
    """For each problem, the best of its consecutive `copies` if that is an improvement."""
    objectives = task.objective(copies).view(state.problems, -1)
    first = torch.arange(state.problems, device=objectives.device) * objectives.shape[1]
    return task.better(copies.take(first + objectives.argmin(1)), state)


def _copied(state: State, count: int) -> State:
    return state.take(torch.arange(state.problems * count, device=state.k.device) // count)


@steps.in_chunks
def _from_other_first_picks(task: Task, state: State) -> State:
    empty = steps.refit_all(task, task.empty_state(state.outputs, state.k))[0]
    gains = screen.group_gains(task, empty, expand(task, empty, task.columns(empty.outputs, empty.groups)))
    gains, groups = gains.topk(min(FIRST_PICKS, gains.shape[2]))
    firsts = groups.masked_fill(gains == -torch.inf, -1).view(-1, 1, 1)
    copies = _copied(empty, groups.shape[2]).widened(1, task.group_size)._replace(groups=firsts)
    return _best_copy(task, state, grow(task, steps.refit_all(task, copies)[0]))


def other_routes(task: Task, state: State) -> State:
    """A detour; or for a short support where features outnumber rows, growth from other first picks.

    There many supports fit about equally well, and the first pick decides which of them growth finds.
    """
    wide = task.design.features > task.design.total_rows
    if not wide or task.price is not None or state.outputs.shape[1:].numel() > 1:
        return _detours(task, state)
    state = on(task, state, (state.k > 1) & (state.k <= SHORT_SUPPORT), _from_other_first_picks)
    return on(task, state, state.k > SHORT_SUPPORT, _detours)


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
    # Draws belong to ranks, not to problems or features, so batching or permuting changes nothing.
    generator = torch.Generator().manual_seed((task.seed + 7919 * turn) % 2**63)
    draws = torch.rand((count, COPIES, supports), generator=generator, dtype=torch.float32, device="cpu")
    shares = torch.tensor(BARRED_SHARES * (COPIES // len(BARRED_SHARES)), dtype=torch.float32, device="cpu")
    drawn = (draws < shares[:, None]).permute(1, 2, 0).to(device).repeat(state.problems, 1, 1)
    leaving = drawn.gather(2, _standing(task, opened)[:, None].expand(-1, COPIES, -1, -1).flatten(0, 1))

    copies = _copied(opened, COPIES)
    new = copies._replace(barred=copies.barred | leaving, weights=0.5 * copies.weights)
    new = steps.refit_all(task, new.without(leaving) if new.slots else new)[0]
    new = settle(task, new, 0)._replace(barred=copies.barred)
    new = _settled(task, pool.confine(task, grow(task, new) if task.price is None else new))
    return _best_copy(task, state, new)


def restarts(task: Task, state: State, patience: int, first: int) -> State:
    """Rounds of restarts, until `patience` in a row have not helped. `first` numbers the first one's draws."""
    idle = torch.zeros_like(state.k)
    for turn in range(first, first + TURNS):
        if (idle >= patience).all():
            break
        new = on(task, state, idle < patience, functools.partial(restart, turn=turn))
        idle = (idle + 1) * (task.objective(new) >= task.to_beat(state, WORTHWHILE))
        state = new
    return state


def pool_exchanges(task: Task, state: State) -> State:
    """Let outsiders into the pool of `max_features` and cut it back, for as long as that helps."""

    def turn(_: Task, part: State) -> State:
        new = pool.confine(task, _detour(task, _settled(task, pool.widened(task, part))))
        return task.better(_detour(task, _settled(task, new)), part)

    return (
        state
        if task.max_features is None
        else while_it_helps(task, state, turn, COSTLY_TURNS, COSTLY_GAIN)[0]
    )
