"""Runs `steps.move` through the kernels of `numba_move`, where they apply."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._kernels import numba_move
from .._kernels.cpu import arrays, spread
from .newton import lower_bounds, release
from .state import State
from .task import SOURCE, Task


def move(
    task: Task, state: State, width: int, quota: list[int], rules: tuple[bool, ...], banned: Tensor | None
) -> State | None:
    """None if the working set's columns do not fit in the design's cache."""
    design, options, loss, problems = task.design, task.options, task.loss, state.problems
    units, old_atoms, old_w, old_value = arrays(*state)
    units, atoms, w, value = units[:, 0], old_atoms[:, 0].copy(), old_w[:, 0].copy(), old_value.copy()
    *tables, rows = arrays(*task.tables(state.units[:, 0]))
    source = torch.from_numpy(task.rows.numpy()[units, SOURCE])
    support = np.concatenate([task.fixed.numpy()[rows[:, -1]], atoms], 1)
    if (whole := design.cached(source, torch.from_numpy(support))) is None:
        return None
    block, index = arrays(*whole)
    terms, totals = np.empty((4, problems, design.rows), block.dtype), np.empty((problems, 2))
    first = (block, index, w, *tables, rows, terms, totals, loss.code, loss.parameter, loss.negligible)
    spread(lambda lo, hi: numba_move.derivatives(*first, lo, hi), problems, 20 * terms.size, pieces=1)

    candidates = np.empty((problems, min(width, design.features)), np.int64)
    if width:
        task.bar.update()
        r, h = torch.from_numpy(terms[2]), None if loss.quadratic else torch.from_numpy(terms[3])
        sums, bends, damping = arrays(design.screen(source, r, h), task.bends, task.damping)
        used = atoms if banned is None else np.concatenate([atoms, banned.numpy()], 1)
        second = (
            sums,
            totals,
            bends,
            damping,
            rows,
            used,
            candidates,
            options.fit_intercept,
            options.nonnegative,
        )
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
