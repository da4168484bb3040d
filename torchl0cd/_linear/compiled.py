"""Runs `steps.move` through the Numba kernels, a stage at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels import numba_move
from .._kernels.cpu import arrays, spread
from .._kernels.numba_walk import Move
from .._losses import Loss
from .state import Offers, State
from .task import SOURCE, Task


class Plan(NamedTuple):
    width: int  # candidates
    quota: tuple[int, ...]  # trials for each count of filled slots
    rules: tuple[bool, ...]  # add, drop, swap, forced, exact
    loss: Loss


def _derivatives(
    task: Task, loss: Loss, source: Tensor, support: Array, w: Array, tables: tuple[Array, ...]
) -> list[Array] | None:
    """The outputs of `numba_move.derivatives`, or None if the support does not fit in the design's cache."""
    design = task.design
    if (whole := design.cached(source, torch.from_numpy(support))) is None:
        return None
    block, index = arrays(*whole)
    out = [np.empty((4, len(w), design.rows), block.dtype), np.empty((len(w), 2))]
    args = (block, index, w, *tables, *out, loss.code, loss.parameter, loss.negligible)
    spread(lambda lo, hi: numba_move.derivatives(*args, lo, hi), len(w), 20 * out[0].size, pieces=1)
    return out


def derivatives(task: Task, loss: Loss, state: State, columns: Tensor) -> Tensor | None:
    """`screening.derivatives`, stacked."""
    units, support, w = arrays(state.units.flatten(), columns.flatten(0, 1), state.w.flatten(0, 1))
    source = torch.from_numpy(task.rows.numpy()[units, SOURCE])
    found = _derivatives(task, loss, source, support, w, task.tables(units))
    return None if found is None else torch.from_numpy(found[0])


def kernel_move(plan: Plan) -> Move:
    loss, ranking = plan.loss, plan.loss.for_moves
    assert loss.code is not None
    assert ranking.code is not None
    return Move(
        plan.width, np.array(plan.quota), plan.rules, (loss.code, loss.parameter),
        (ranking.code, ranking.negligible, ranking.quadratic),
    )  # fmt: skip


def flags(task: Task) -> tuple[bool, bool]:
    return task.options.fit_intercept, task.options.nonnegative


def outputs(state: State, keep: int) -> tuple[Array, Array, Array]:
    """A state as the arrays that `numba_move.exchange` reads and writes."""
    values = np.full((state.problems, keep), np.inf)
    values[:, 0] = state.value.numpy()
    return state.atoms.numpy().repeat(keep, 1), state.w.numpy().repeat(keep, 1), values


def banned_atoms(state: State, banned: Tensor | None) -> Array:
    return np.empty((state.problems, 0), np.int64) if banned is None else arrays(banned)[0]


def work(task: Task, state: State, plan: Plan) -> int:
    """The multiply-adds in one problem's model and trials."""
    size = state.w.shape[2]
    return (size + plan.width) * (task.design.rows + 100) * size * (1 + plan.quota[-1])


def _screened(
    task: Task, state: State, tables: tuple[Array, ...], width: int, banned: Tensor | None
) -> tuple[Tensor, Array, Array, Array] | None:
    """Each problem's data set, derivatives, support columns and `width` candidates, or None as `move`."""
    units, atoms, w = arrays(state.units[:, 0], state.atoms[:, 0], state.w[:, 0])
    design, source, rows = task.design, torch.from_numpy(task.rows.numpy()[units, SOURCE]), tables[-1]
    support = np.concatenate([task.fixed.numpy()[rows[:, -1]], atoms], 1)
    if (found := _derivatives(task, task.loss.for_moves, source, support, w, tables)) is None:
        return None
    (terms, totals), candidates = found, np.empty((len(units), min(width, design.features)), np.int64)
    if width:
        task.bar.update()
        r, h = torch.from_numpy(terms[2]), None if task.loss.quadratic else torch.from_numpy(terms[3])
        sums, bends, damping = arrays(design.screen(source, r, h), task.bends, task.damping)
        used = np.concatenate([atoms, banned_atoms(state, banned)], 1)
        args = (sums, totals, bends, damping, rows, used, candidates, *flags(task), task.jitter)
        spread(lambda lo, hi: numba_move.rank(*args, lo, hi), len(units), 30 * sums[0].size)
    return source, terms, support, candidates


def leaders(task: Task, state: State, width: int) -> Tensor | None:
    """`screening.leaders`, or None as `move`."""
    found = _screened(task, state, task.tables(state.units.numpy()[:, 0]), width, None)
    return None if found is None else torch.from_numpy(found[3])


def move(task: Task, state: State, plan: Plan, banned: Tensor | None, keep: int) -> Offers | None:
    """One move, a stage at a time. None if the working set's columns do not fit in the design's cache."""
    units = state.units.numpy()[:, 0]
    tables = task.tables(units)
    if (found := _screened(task, state, tables, plan.width, banned)) is None:
        return None
    source, terms, support, candidates = found
    columns = np.concatenate([support, candidates, np.full((len(units), 1), -1)], 1)
    if (whole := task.design.cached(source, torch.from_numpy(columns))) is None:
        return None
    own, out = kernel_move(plan), outputs(state, keep)
    args = (
        *arrays(*whole), columns, terms, *tables, task.ridge.numpy(), task.floor.numpy()[units], own.quota,
        *out, own.loss, (task.tol, task.noise, task.jitter, task.margin), own.rules, *flags(task), np.inf,
    )  # fmt: skip
    total = len(units) * work(task, state, plan)
    spread(lambda lo, hi: numba_move.exchange(*args, lo, hi), len(units), total, pieces=8)
    return Offers(*map(torch.from_numpy, (*out, candidates)))
