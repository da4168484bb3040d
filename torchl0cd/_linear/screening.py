"""One pass over X that scores every feature and picks each problem's candidates."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._losses import Loss
from . import compiled
from .state import State, by_runs
from .task import SOURCE, TARGET, WEIGHT, Task


class Derivatives(NamedTuple):
    """The weighted first and second derivatives of every unit's rows: (P C, n) each."""

    r: Tensor
    h: Tensor
    # The same with zeros on well-fitted rows, which are most rows of a one-against-rest problem. Leaving
    # them out changes a ranking little and saves reading them.
    screened_r: Tensor
    screened_h: Tensor


def derivatives(task: Task, loss: Loss, state: State, columns: Tensor) -> Derivatives:
    if task.compiled and (stacked := compiled.derivatives(task, loss, state, columns)) is not None:
        return Derivatives(*stacked)
    z, weight = task.logits(state.units, columns, state.w), task.table(WEIGHT, state.units)
    r, h = (part.mul_(weight) for part in loss.derivatives(z, task.table(TARGET, state.units)))
    parts = r, h, r, h
    if loss.negligible:
        mass = task.design.ranks.sum(h.sum(2, keepdim=True))
        matters = z.copy_(r).abs_().add_(h) > loss.negligible * mass * weight
        parts = r, h, r * matters, h * matters
    return Derivatives(*(part.flatten(0, 1) for part in parts))


def slopes_and_bends(task: Task, units: Tensor, r: Tensor, h: Tensor) -> tuple[Tensor, ...]:
    """The gradient and curvature along each feature while the intercept adapts, and its mean under `h`."""
    design, rows = task.design, task.rows[units]
    weight_row, profile = rows[:, WEIGHT], task.profile
    if task.loss.quadratic:
        slope, mean = design.screen(rows[:, SOURCE], r, None)[0], profile.mean[weight_row].to(r.dtype)
        bend, mean = task.bends[weight_row], mean * task.options.fit_intercept
    else:
        tilt, mass = design.ranks.sum(torch.stack([r.sum(1, keepdim=True), h.sum(1, keepdim=True)]))
        slope, first, bend = design.screen(rows[:, SOURCE], r, h)
        mean = first / (mass + 1e-30) if task.options.fit_intercept else torch.zeros_like(first)
        slope = slope - tilt * mean
        bend = torch.maximum(bend - first * mean, task.jitter * bend)
    if task.options.nonnegative:
        slope = slope.clamp(max=0)
    return slope, bend + task.damping[weight_row], mean


def candidates(task: Task, state: State, terms: Derivatives, width: int, banned: Tensor | None) -> Tensor:
    """(P, width): the unused atoms that promise most, best first, with -1 where there are too few."""
    task.bar.update()
    slope, bend, _ = slopes_and_bends(task, state.units.flatten(), terms.screened_r, terms.screened_h)
    score = slope.square_().div_(bend)
    if task.members is not None:
        group = torch.arange(len(task.members), device=score.device)[:, None].expand_as(task.members)
        owner = group.new_full((score.shape[1] + 1,), len(task.members) - 1)
        owner[task.members] = group
        score = score.new_zeros((len(score), len(group))).index_add_(1, owner[:-1], score)[:, :-1]
    barrier = task.barrier[task.rows[state.units, WEIGHT]].amax(1)
    if task.shortlist is not None:
        barrier = barrier.masked_fill(~task.shortlist[state.units[:, 0]], -torch.inf)
    score = F.pad(score.unflatten(0, state.units.shape).sum(1) + barrier, (1, 0))
    used = state.atoms[:, 0] if banned is None else torch.cat([state.atoms[:, 0], banned], 1)
    best, atoms = score.scatter_(1, used + 1, -torch.inf)[:, 1:].topk(min(width, barrier.shape[1]))
    return atoms.masked_fill(best == -torch.inf, -1)


def leaders(task: Task, state: State, width: int) -> Tensor:
    """`candidates`, for a caller that needs nothing else from the pass."""

    def compute(run: slice) -> list[Tensor]:
        part = state.take(run)
        if task.compiled and task.plain(part) and (found := compiled.leaders(task, part, width)) is not None:
            return [found]
        terms = derivatives(task, task.loss.for_moves, part, task.columns(part.units, part.atoms))
        return [candidates(task, part, terms, width, None)]

    return by_runs(compute, task.chunks(state, width))[0]
