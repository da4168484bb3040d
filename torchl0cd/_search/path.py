"""The search for every k up to a largest one."""

from __future__ import annotations

import torch
from torch import Tensor

from . import pool, search
from .expansion import with_gram
from .loops import grow, on, stride
from .state import State, joined, replaced
from .task import Task

#: Points with up to this many weights get all the stages that they would get alone. With more, one feature
#: matters little and those stages would cost many times the path itself, so it takes effort 2 to run them.
MOST_WEIGHTS_IMPROVED = 64
#: Sizes that are searched as one batch. They are similar, so that little is padding.
SIZES_PER_BATCH = 32


def _grown(task: Task, state: State, max_k: int) -> list[State]:
    """Each size from 0, as growth alone would reach it: by the same strides, and then a shorter one."""
    points = [search.start(task, state)]
    while (size := len(points) - 1) < max_k:
        sizes = range(size + 1, min(size + int(stride(torch.tensor(size, device="cpu"))), max_k) + 1)
        copies = joined([points[-1]._replace(k=torch.full_like(state.k, k)) for k in sizes], task.group_size)
        copies = grow(task, copies)
        points += [
            copies.take(slice(i * state.problems, (i + 1) * state.problems)) for i in range(len(sizes))
        ]
        task.progress.update(len(sizes))
    return points


def _mended(task: Task, path: State, solved: Tensor, problems: int) -> tuple[State, Tensor]:
    """Where a point is above the one before it, grow that one instead."""
    for _ in range(path.problems // problems):
        which = (path.value[:-problems] < path.value[problems:]).nonzero()[:, 0]
        if len(which) == 0:
            break
        later = path.take(which + problems)
        regrown, flags = search.finish(task, grow(task, path.take(which)._replace(k=later.k)))
        helped = (regrown.value < later.value).nonzero()[:, 0]
        if len(helped) == 0:
            break
        path = replaced(path, which[helped] + problems, regrown.take(helped), task.group_size)
        solved = solved.index_copy(0, which[helped] + problems, flags[helped])
    return path, solved


def search_path(task: Task, state: State, max_k: int) -> tuple[State, Tensor]:
    """From empty supports: every k from 0 to `max_k`, stacked along the problems, and which converged."""
    task = with_gram(task)
    _, supports, outputs = state.outputs.shape
    largest = min(max_k, state.barred.shape[2] * (supports if task.budget.pooled else 1))
    weights_per_k = outputs * (1 if task.budget.pooled else supports)
    points = _grown(task, state, largest)
    results = []
    for first in range(0, len(points), SIZES_PER_BATCH):
        batch = joined(points[first : first + SIZES_PER_BATCH], task.group_size).trimmed(task.group_size)
        worthwhile = (batch.k * weights_per_k <= MOST_WEIGHTS_IMPROVED) | (task.effort > 1)
        batch = on(task, pool.confine(task, batch), worthwhile & (batch.k > 0), search.improve)
        results.append(search.finish(task, batch))
    path = joined([part for part, _ in results], task.group_size)
    path, solved = _mended(task, path, torch.cat([flags for _, flags in results]), state.problems)

    point = torch.arange(max_k + 1, device=solved.device).clamp(max=largest)[:, None]
    index = (point * state.problems + torch.arange(state.problems, device=solved.device)).flatten()
    return path.take(index), solved[index]


def expected_path_steps(max_k: int) -> int:
    return 2 * max_k + 1
