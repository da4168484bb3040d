"""Runs `steps.move` through the kernels of `numba_move`, where they apply."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._kernels import numba_move
from .._kernels.cpu import arrays, spread
from .newton import lower_bounds, release
from .state import State
from .task import SOURCE, Task


def _derivatives(
    task: Task, source: Tensor, support: Array, w: Array, tables: list[Array]
) -> list[Array] | None:
    """The outputs of `numba_move.derivatives`, or None if the support does not fit in the design's cache."""
    design, loss = task.design, task.loss
    if (whole := design.cached(source, torch.from_numpy(support))) is None:
        return None
    block, index = arrays(*whole)
    out = [np.empty((4, len(w), design.rows), block.dtype), np.empty((len(w), 2))]
    args = (block, index, w, *tables, *out, loss.code, loss.parameter, loss.negligible)
    spread(lambda lo, hi: numba_move.derivatives(*args, lo, hi), len(w), 20 * out[0].size, pieces=1)
    return out


def derivatives(task: Task, state: State, columns: Tensor) -> Tensor | None:
    """`screening.derivatives`, stacked."""
    units = state.units.flatten()
    support, w, *tables = arrays(columns.flatten(0, 1), state.w.flatten(0, 1), *task.tables(units))
    found = _derivatives(task, task.rows[units, SOURCE], support, w, tables)
    return None if found is None else torch.from_numpy(found[0])


def move(
    task: Task, state: State, width: int, quota: list[int], rules: tuple[bool, ...], banned: Tensor | None
) -> State | None:
    """None if the working set's columns do not fit in the design's cache."""
    design, options, loss, problems = task.design, task.options, task.loss, state.problems
    units, atoms, w, value = (part.copy() for part in arrays(*state))
    units, atoms, w = units[:, 0], atoms[:, 0], w[:, 0]
    *tables, rows = arrays(*task.tables(state.units[:, 0]))
    source = torch.from_numpy(task.rows.numpy()[units, SOURCE])
    support = np.concatenate([task.fixed.numpy()[rows[:, -1]], atoms], 1)
    if (found := _derivatives(task, source, support, w, [*tables, rows])) is None:
        return None
    terms, totals = found

    candidates = np.empty((problems, min(width, design.features)), np.int64)
    if width:
        task.bar.update()
        r, h = torch.from_numpy(terms[2]), None if loss.quadratic else torch.from_numpy(terms[3])
        sums, bends, damping = arrays(design.screen(source, r, h), task.bends, task.damping)
        used = atoms if banned is None else np.concatenate([atoms, banned.numpy()], 1)
        flags = options.fit_intercept, options.nonnegative
        second = (sums, totals, bends, damping, rows, used, candidates, *flags)
        spread(lambda lo, hi: numba_move.rank(*second, task.jitter, lo, hi), problems, 30 * sums[0].size)

    columns = np.concatenate([support, candidates, np.full((problems, 1), -1)], 1)
    if (whole := design.cached(source, torch.from_numpy(columns))) is None:
        return None
    third = (
        *arrays(*whole), columns, terms, *tables, rows, *arrays(task.ridge, lower_bounds(task, state.w)),
        task.floor.numpy()[units], np.array(quota), atoms, w, value, (loss.code, loss.parameter),
        (task.tol, task.noise, task.jitter, task.margin), rules,
    )  # fmt: skip
    work = columns.size * design.rows * w.shape[1] * (1 + quota[-1])
    spread(lambda lo, hi: numba_move.exchange(*third, lo, hi), problems, work, pieces=8)
    moved = (torch.from_numpy(part) for part in (atoms[:, None], w[:, None], value))
    return release(task, State(state.units, *moved))
