"""The whole search for a size k, a price lam, or every size of a path."""

from __future__ import annotations

import torch
from torch import Tensor

from .._runtime import spans
from . import joint, steps
from .allowance import LARGE, LEVELS
from .descent import GROWTH, certify, descend, grow, on, repeat
from .effort import SOFTMAX_ROUNDS, grows, improve
from .newton import refit, refit_and_report
from .state import State, concatenate
from .task import Task


def _is_total(task: Task, state: State) -> bool:
    return task.options.budget == "total" and task.several(state)


def capacity(task: Task, state: State) -> int:
    """The largest k that any problem could reach."""
    return task.barrier.shape[1] * (state.units.shape[1] if _is_total(task, state) else 1)


def _sized(state: State, size: int) -> Tensor:
    return torch.full_like(state.units, size)


def _forward(task: Task, state: State, k: int) -> dict[int, State]:
    """Greedy growth from the empty support: the state at each size on the way to `k` where a step ends.

    It also has the sizes that a step leaps over, where they come cheaply.
    """
    size, stages = 0, {0: state}
    while size < k:
        leap = min(k - size, int(steps.stride(task, torch.tensor(size, device="cpu"))))
        if leap > 2 and task.exact and task.plain(state) and state.problems <= 16:
            grown = steps.add_each_count(task, task.resized(state, size + leap), GROWTH, range(2, leap + 1))
            stages |= dict(enumerate(grown, size + 2))
            state = grown[-1]
        size += leap
        stages[size] = state = grow(task, state, _sized(state, size))
    return stages


def _balance(task: Task, state: State, k: Tensor) -> State:
    """Spend what is left of a total budget `k` (P, C), then move atoms between outputs while that helps."""
    short = task.count(state) < k[:, 0]
    while short.any():
        state, before = on(task, state, k, short, joint.spend(GROWTH)), state
        gained = (task.count(state) > task.count(before)) | (state.value < task.threshold(before))
        short = short & gained & (task.count(state) < k[:, 0])
    limit = SOFTMAX_ROUNDS if task.loss.coupled else int(k.max())
    return repeat(task, state, k, joint.transfer(GROWTH), limit)[0]


def _refine(task: Task, state: State, k: Tensor, warm: bool = False) -> State:
    """All levels of effort, from supports of size `k` (P, C), or of k // C each under a total budget."""
    efforts = range(1, task.options.effort + 1)
    if not _is_total(task, state):
        for effort in efforts:
            state = improve(task, state, k, effort)
        return state
    # The even split is carried through every level, so the result is never worse than that split alone.
    even, best = state, _balance(task, state, k)
    for effort in efforts:
        if not warm:
            even = improve(task, even, k // state.units.shape[1], effort)
            best = task.better(_balance(task, even, k), best)
        best = improve(task, best, best.sizes(), effort)
        best = best if task.loss.coupled and not task.options.nonnegative else _balance(task, best, k)
    return best


def _share(task: Task, state: State, k: int) -> int:
    """The size that each support is grown to before the levels of effort."""
    return min(k // state.units.shape[1] if _is_total(task, state) else k, task.barrier.shape[1])


def search_size(task: Task, state: State, k: int) -> tuple[State, Tensor]:
    """From an unfitted state, empty or warm: the result, and whether each problem converged."""
    k, warm = min(k, capacity(task, state)), state.slots > 0
    searched = 0 < k < capacity(task, state) or _is_total(task, state)
    # Where the first level can grow the support, it does so alongside its other starts.
    if not (searched and task.options.effort and k <= LARGE and grows(task, state)):
        state = refit(task, state)
        if not (warm and _is_total(task, state)):
            state = grow(task, state, _sized(state, _share(task, state, k)))
    if searched:
        state = _refine(task, state, _sized(state, k), warm)
    return refit_and_report(task.precise(), task.trimmed(state))


def search_price(task: Task, state: State) -> tuple[State, Tensor]:
    """As `search_size`, for the price `task.lam`."""
    breadth, target = LEVELS[1].breadth, state.sizes()
    state, reached = certify(task, descend(task, refit(task, state), target, breadth, 0), breadth)
    for effort in range(1, task.options.effort + 1):
        new = improve(task, state, target, effort)
        which = (task.total(new) < task.threshold(state)).nonzero()[:, 0]
        if len(which):
            part, flags = certify(task, new.take(which), breadth)
            state, reached = task.put(state, which, part), reached.index_copy(0, which, flags)
    state, solved = refit_and_report(task.precise(), task.trimmed(state))
    return state, solved & reached


def _mended(task: Task, path: State, problems: int) -> State:
    """Where a point is above the one before it, grow that one instead."""
    for _ in range(path.problems // problems):
        earlier, later = path.take(slice(0, -problems)), path.take(slice(problems, None))
        which = (earlier.value < task.threshold(later)).nonzero()[:, 0]
        if not len(which):
            break
        part = earlier.take(which)
        k = (which // problems + 1).clamp(max=capacity(task, path))[:, None].expand_as(part.units)
        if _is_total(task, path):
            part = _balance(task, part, k)
        else:
            part = descend(task, grow(task, part, k), k, LEVELS[1].breadth, LEVELS[1].exchanges)
        path = task.put(path, which + problems, part)
    return path


def search_path(task: Task, state: State, max_k: int) -> tuple[State, Tensor]:
    """Every k from 0 to `max_k`, stacked along the problems.

    The greedy growth is shared. Each k then takes, as one batch, exactly the steps that it would take alone.
    """
    largest = min(max_k, capacity(task, state))
    stages, parts = _forward(task, refit(task, state), _share(task, state, largest)), []
    for run in spans(largest, 50):  # similar sizes together, so that little is padding
        sizes = range(run.start + 1, run.stop + 1)
        shares = [_share(task, state, k) for k in sizes]
        starts = [stages[max(size for size in stages if size <= share)] for share in shares]
        part = grow(task, concatenate(task.aligned(*starts)), torch.cat([_sized(state, n) for n in shares]))
        parts.append(task.trimmed(_refine(task, part, torch.cat([_sized(state, k) for k in sizes]))))
    precise = task.precise()
    path = concatenate(task.aligned(*(refit(precise, part) for part in (stages[0], *parts))))
    path, solved = refit_and_report(precise, _mended(precise, path, state.problems))
    point = torch.arange(max_k + 1, device=solved.device).clamp(max=largest)[:, None]
    index = (point * state.problems + torch.arange(state.problems, device=solved.device)).flatten()
    return path.take(index), solved[index]
