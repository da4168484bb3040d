"""The check that ends a `lam` fit: no single coordinate, moved exactly, lowers the objective.

The quadratic model can miss such a move, so every coordinate is either ruled out by a bound or solved for.
The intercept moves along with it, which covers a coordinate of the raw and of the centred features alike.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._losses import Logistic
from .._losses.multinomial import against_the_rest
from .._ops.protocol import Observations, Vectors
from .._runtime import spans
from . import screen, steps
from .bounds import Bounds
from .descent import descend
from .expansion import expand
from .loops import on, settle, while_it_helps
from .newton import Newton
from .refit import refit, stopping_rule
from .restricted import restrict
from .state import State
from .task import Task


class _Moves(NamedTuple):
    """Moves of one coordinate, (B,) each."""

    support: Tensor
    feature: Tensor  # the one that enters, or -1
    slot: Tensor  # where it enters, or the one that is emptied


def _suspects(task: Task, state: State, columns: Tensor) -> Tensor:
    """(U, p): unused features whose gain no bound keeps under the price."""
    design = task.design
    expansion = expand(task, state, columns, ranking=False)
    along = expansion.along_features()
    # Within the loss's reach, the duality gap at the Newton step bounds the exact gain by twice the model's.
    bound = 2 * screen.feature_gains(task, state, along, expansion.mass)
    extent = design.extent[task.outputs.source[state.outputs.flatten()]]
    travel = (along.gradient[:, 0] / along.curvature).abs() * (extent + along.mean.abs())
    reach = Logistic.reach if task.loss.coupled else task.loss.reach
    doubtful = (bound > task.price) | ~(travel <= reach)
    if design.checkable < design.features:
        doubtful &= bound >= bound.topk(design.checkable).values[:, -1:]
    return doubtful & ~(state.barred | state.in_use()).flatten(0, 1)


def _each_output_alone(task: Task, state: State, columns: Tensor) -> Observations:
    """For each of the U outputs, with its present logits as offsets. A class becomes a logistic problem."""
    problem = restrict(task, state.outputs, columns)
    every = slice(0, task.design.rows)
    z = problem.logits(state.weights, every)
    outputs = state.outputs.flatten()
    own = torch.arange(len(outputs), device=z.device)
    targets = task.targets.vectors(task.outputs.targets[outputs])
    if task.loss.coupled:
        z = against_the_rest(z)
    if task.targets.holds_classes:
        targets = Vectors((targets.over(every) == own[:, None] % z.shape[1]).to(z.dtype), own)
    return Observations(
        targets, task.weights.vectors(task.outputs.weights[outputs]), Vectors(z.flatten(0, 1), own)
    )


def _exact_changes(task: Task, state: State, observed: Observations, moves: _Moves) -> tuple[Tensor, Tensor]:
    """The change in value (B,) from each move, and in the intercept and the coordinate (B, 1 or 2)."""
    outputs = state.outputs.flatten()[moves.support].view(-1, 1, 1)
    removed = state.groups.flatten(0, 1)[moves.support, moves.slot]
    old = state.weights.flatten(0, 2)[moves.support, task.fixed_count + moves.slot]
    columns = torch.maximum(moves.feature, removed)[:, None]
    if task.has_intercept:
        columns = torch.cat([torch.full_like(columns, task.design.features), columns], 1)
    problem = restrict(task, outputs, columns[:, None])
    # A removal is a step of minus the weight, held there by bounds, and it saves the weight's ridge.
    leaves = (moves.feature < 0)[:, None] & (columns != task.design.features)
    start = -old[:, None] * leaves
    ridge = problem.ridge.view_as(start)
    low, high = (
        (start - torch.inf, start + torch.inf) if problem.bounds is None else problem.bounds.flatten(1)
    )
    bounds = Bounds(torch.where(leaves, start, low), torch.where(leaves, start, high))
    loss = Logistic() if task.loss.coupled else task.loss
    method = Newton(
        problem._replace(loss=loss, observed=observed.take(moves.support[:, None]), bounds=bounds)
    )
    before = method.evaluate(torch.zeros_like(start)).value
    found = descend(method, method.evaluate(start), stopping_rule(task, outputs, joint=False))
    return found.value - before - (ridge * start.square()).sum(1), found.weights


@steps.in_chunks
def _best_coordinate(task: Task, state: State) -> State:
    """Take each problem's best exact move of a single coordinate, if it helps."""
    assert task.price is not None
    state = state.widened(state.slots + 1, 1)
    columns = task.columns(state.outputs, state.groups)
    # Additions are sorted by feature, so that few columns are needed at once.
    feature, adder = _suspects(task, state, columns).T.nonzero().unbind(1)
    remover, slot = (state.groups.flatten(0, 1) >= 0).nonzero().unbind(1)
    moves = _Moves(
        support=torch.cat([adder, remover]),
        feature=torch.cat([feature, torch.full_like(remover, -1)]),
        slot=torch.cat([torch.full_like(adder, state.slots - 1), slot]),
    )
    if len(moves.support) == 0:
        return state
    observed = _each_output_alone(task, state, columns)
    runs = spans(len(moves.support), task.design.workspace // (8 * task.design.planned_rows + 1))
    parts = [_exact_changes(task, state, observed, _Moves(*(part[run] for part in moves))) for run in runs]
    change, step = (torch.cat(part) for part in zip(*parts))
    change += task.price * torch.where(moves.feature < 0, -1, 1).to(change.dtype)

    owner = moves.support // state.outputs.shape[1]
    lowest = torch.zeros_like(state.value).scatter_reduce(0, owner, change, "amin")
    number = torch.arange(len(change), device=change.device).masked_fill(change > lowest[owner], -1)
    best = torch.full_like(state.k, -1).scatter_reduce(0, owner, number, "amax")
    best = best[best >= 0]
    groups = state.groups.flatten(0, 1).index_put(
        (moves.support[best], moves.slot[best]), moves.feature[best]
    )
    weights = state.weights.flatten(0, 2).clone()
    weights[moves.support[best], task.fixed_count + moves.slot[best]] += step[best, -1]
    if task.has_intercept:
        weights[moves.support[best], 0] += step[best, 0]
    moved = state._replace(groups=groups.view_as(state.groups), weights=weights.view(state.weights.shape))
    return task.better(on(task, moved, lowest < 0, lambda _, part: refit(task, part)[0]), state)


def certify(task: Task, state: State) -> tuple[State, Tensor]:
    """Descend until no exact move of a single coordinate helps. Also returns where that was reached (P,)."""
    precise = dataclasses.replace(task, precise=True)
    # A group or a shared feature is no single coordinate, so only the model and its trials check those.
    single = task.group_size == 1 and task.features.members is None and state.outputs.shape[2] == 1
    check = _best_coordinate if single else steps.exchange

    def resume(_: Task, part: State) -> State:
        return steps.refit_all(precise, settle(task, part, turns=0))[0]

    def step(_: Task, part: State) -> State:
        moved = check(precise, part)
        return on(task, moved, precise.objective(moved) < precise.to_beat(part), resume)

    state, cut_off = while_it_helps(precise, steps.refit_all(precise, state)[0], step, task.max_passes)
    return state, torch.ones_like(state.k, dtype=torch.bool).index_fill(0, cut_off, False)
