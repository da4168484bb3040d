"""Supports to start from besides the greedy one, whose first picks can shut out a better set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._losses import Squared
from . import screening, small, steps
from .descent import GROWTH, PRUNING, on, shrink
from .joint import Step
from .newton import refit
from .state import State, by_runs, concatenate
from .steps import Breadth
from .task import Task

#: Each ranked start takes this many features too many, and removes the worst.
SURPLUSES = (8, 0)
#: The beam's width for each size of support. The last entry holds for all larger sizes.
BEAMS = (0, 0, 8, 8, 8, 8, 4, 4, 4, 4, 4, 0)
#: The beam has at most one member for this many features.
FEATURES_PER_MEMBER = 200
#: Rows are few, and supports often fit by chance, up to the number of features, kept within these limits.
FEW_ROWS = 1024, 4096
#: With more rows the other starts seldom beat a close fit, so they run only where it leaves this share of
#: the loss.
WEAK = 1 / 3
#: Starts often meet in one support. Each must beat the greedy one by this much more than the one before
#: it, so that rounding does not decide.
HANDICAP = 5e-6


def apply(task: Task, state: State) -> bool:
    """Under a quadratic loss every exchange is priced exactly, and the greedy start does well enough."""
    return task.plain(state) and not (task.priced or task.loss.quadratic or task.options.nonnegative)


def _weak(task: Task) -> float:
    """The share of the empty support's value above which the other starts run. With 0 they always do."""
    few = task.design.total_rows <= min(max(task.design.features, FEW_ROWS[0]), FEW_ROWS[1])
    return 0.0 if few else WEAK


def _ranked(task: Task, empty: State, target: Tensor, leaders: Tensor, surplus: int) -> State:
    """The first of the `leaders`, pruned by least squares. This finds features that help only together."""
    atoms = leaders[:, : int(target.max()) + surplus]
    atoms = atoms.masked_fill(torch.arange(atoms.shape[1], device=atoms.device) >= target + surplus, -1)
    state = empty._replace(atoms=atoms[:, None], w=F.pad(empty.w, (0, atoms.shape[1])))
    state = shrink(replace(task, loss=Squared()), state, target)
    return refit(task, state._replace(w=F.pad(empty.w, (0, state.slots))))


def _repeats(atoms: Tensor) -> Tensor:
    """(P, m): the supports (P, m, k) that equal an earlier one in any order, going by a hash."""
    mixed = atoms * 0x2545F4914F6CDD1D
    keys, order = (mixed ^ (mixed >> 29)).sum(2).sort(dim=1, stable=True)
    same = F.pad(keys[:, 1:] == keys[:, :-1], (1, 0))
    return same.scatter(1, order, same)


def _beam(task: Task, empty: State, target: Tensor, width: int) -> State:
    """Grow the `width` best supports of each size, and return the best at the `target` (P, 1) size."""
    units, origin = empty.units[:, 0].unique(return_inverse=True)  # the points of a path share one beam
    first = torch.zeros_like(units).scatter_(0, origin, torch.arange(len(origin), device=units.device))
    members = task.resized(empty.take(first), int(target.max()))
    problem, stages = torch.arange(len(units), device=units.device)[:, None], [members]
    all_units = units.repeat_interleave(width)[:, None]
    for _ in range(members.slots):
        offers = steps.additions(task, members, GROWTH, width)
        atoms, w, value = (part.reshape(len(units), -1, *part.shape[2:]) for part in offers)
        kept, order = value.masked_fill(_repeats(atoms), torch.inf).sort(dim=1, stable=True)
        picks = problem, torch.where(kept < torch.inf, order, 0)[:, :width]
        atoms, w, value = (part[picks].flatten(0, 1) for part in (atoms, w, value))
        members = State(all_units, atoms[:, None], w[:, None], value)
        stages.append(members.take(slice(0, None, width)))
    return concatenate(stages).take(target[:, 0] * len(units) + origin)


def _widths(task: Task, sizes: list[int]) -> list[int]:
    """The beam's width for each size."""
    most = task.design.features // FEATURES_PER_MEMBER
    return [min(most, BEAMS[min(size, len(BEAMS) - 1)]) for size in sizes]


def _best(task: Task, state: State, empty: State, target: Tensor, settle: Step) -> State:
    widths = _widths(task, target[:, 0].tolist())
    everyone = torch.arange(state.problems, device=target.device)
    rivals: list[tuple[int, Tensor, State]] = []  # the start's place, its problems and their supports
    for width in sorted(set(widths) - {0, 1}):
        which = torch.tensor([at for at, own in enumerate(widths) if own == width]).to(target.device)
        rivals.append((1, which, _beam(task, empty.take(which), target[which], width)))
    leaders = screening.leaders(task, empty, int(target.max()) + max(SURPLUSES))
    for place, surplus in enumerate(SURPLUSES, 2):
        rivals.append((place, everyone, _ranked(task, empty, target, leaders, surplus)))

    batch = concatenate(task.aligned(*(rival for *_, rival in rivals)))
    batch = settle(task, batch, torch.cat([target[which] for _, which, _ in rivals]))
    (state, batch), bar, end = task.aligned(state, batch), state.value, 0
    for place, which, _ in rivals:
        rival, end = batch.take(slice(end, end + len(which))), end + len(which)
        score = rival.value * (1 + place * HANDICAP)
        state = task.put(state, which, rival.where(score < bar[which], state.take(which)))
        bar = bar.index_copy(0, which, torch.minimum(score, bar[which]))
    return state


def challenge(task: Task, state: State, target: Tensor, settle: Step) -> State:
    """For each problem, the best of `state` and of the other starts once they have settled."""
    nothing = state._replace(atoms=state.atoms[..., :0], w=torch.zeros_like(state.w[..., : task.lead]))
    empty = refit(task, nothing)
    mask = state.value > _weak(task) * empty.value
    return on(
        task, state, target, mask, lambda task, part, goal: _best(task, part, empty.take(mask), goal, settle)
    )


def fuses(task: Task, state: State) -> bool:
    """Whether `fused` applies."""
    return apply(task, state) and small.applies(task, state)


def fused(task: Task, state: State, target: Tensor, breadth: Breadth, exchanges: int, detour: int) -> State:
    """Grow `state` to `target`, settle it, take a detour and `challenge` it, all in one kernel."""
    slots = int(target.max())
    state, most = task.resized(state, slots), slots + max(detour, *SURPLUSES)
    plans = [
        steps.plan(task, most, GROWTH, steps.ADD),
        steps.plan(task, most, PRUNING, steps.DROP),
        steps.plan(replace(task, loss=Squared()), most, PRUNING, steps.DROP),
        steps.plan(task, most, breadth, steps.SWAP),
    ]
    excess = [detour, 0, *SURPLUSES]

    def compute(run: slice) -> list[Tensor]:
        sizes, part = target.numpy()[run, 0].tolist(), state.take(run)
        limits = np.array(excess), np.array(sizes), np.array(_widths(task, sizes))
        found = small.starts(task, part, plans, exchanges, *limits, _weak(task))
        score = found[2] * (1 + HANDICAP * np.arange(len(excess))[:, None])
        winner = score.argmin(0), np.arange(len(sizes))
        return [torch.from_numpy(part[winner]) for part in found]

    return State(state.units, *by_runs(compute, task.chunks(state, breadth.width)))
