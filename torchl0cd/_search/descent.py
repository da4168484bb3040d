"""Minimising a batch of smooth convex problems: the loop that every refit runs."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .bounds import Bounds

#: A trial is given up once it would lose even with this many times the gain that its next step predicts.
OPTIMISM = 3.0


class Point(NamedTuple):
    """B problems of N weights each."""

    weights: Tensor  # (B, N)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, N)
    step: Tensor  # (B, N): to the minimum of a quadratic model


class Method(Protocol):
    """A way to find a step: Newton's, or a quasi-Newton one."""

    @property
    def bounds(self) -> Bounds | None: ...

    def evaluate(self, weights: Tensor) -> Point: ...

    def keep(self, which: Tensor) -> None:
        """Go on with only these problems."""


class Stopping(NamedTuple):
    tolerance: float  # a problem is solved when its step predicts less than this share of its value,
    floor: Tensor  # (B,): plus this
    noise: float  # the relative rounding error of a value
    evaluations: int


class Race:
    """Trials that compete, so that only those which can still win are refitted further."""

    def __init__(self, owner: Tensor, handicap: Tensor, to_beat: Tensor) -> None:
        """`owner` (B,) is each trial's problem, and `handicap` (B,) is added to its value."""
        self._owner = owner
        self._handicap = handicap
        self._best = to_beat.clone()

    def can_win(self, which: Tensor, value: Tensor, gain: Tensor) -> Tensor:
        owner = self._owner[which]
        value = value + self._handicap[which]
        self._best.scatter_reduce_(0, owner, value, "amin")
        return torch.sub(value, gain, alpha=OPTIMISM) <= self._best[owner]


class Solution(NamedTuple):
    weights: Tensor
    value: Tensor
    solved: Tensor


def tame_start(method: Method, start: Tensor, safe: Tensor, ceiling: Tensor) -> Point:
    """`start`, pulled towards `safe` while its value is above `ceiling`: descent is slow down an exponential."""
    for _ in range(60):
        point = method.evaluate(start)
        tame = point.value <= ceiling
        if tame.all():
            break
        start = torch.where(tame[:, None], start, torch.lerp(safe, start.nan_to_num(0.0, 0.0, 0.0), 0.3))
    return point


def _moved(point: Point, length: Tensor, bounds: Bounds | None) -> Tensor:
    weights = torch.addcmul(point.weights, length, point.step)
    return weights if bounds is None else bounds.project(weights)


def _shortened(point: Point, length: Tensor, bounds: Bounds | None) -> Tensor:
    """After a failed step. It stops at the first bound in the way, since beyond that it may not descend."""
    if bounds is None:
        return 0.3 * length
    room = (torch.where(point.step < 0, bounds.low, bounds.high) - point.weights) / point.step
    room = room.masked_fill_(~(room > 0), torch.inf).amin(1, keepdim=True) * (1 + 1e-12)
    return torch.where(room < length, room, 0.3 * length)


def descend(method: Method, point: Point, stopping: Stopping, race: Race | None = None) -> Solution:
    """Projected steps with backtracking. Problems leave the batch as they finish, at one sync a step."""
    which = torch.arange(len(point.value), device=point.value.device)
    length = torch.ones_like(point.value)[:, None]
    floor = stopping.floor
    result = Solution(
        torch.empty_like(point.weights), torch.empty_like(point.value), torch.empty_like(which) > 0
    )
    for remaining in range(stopping.evaluations, -1, -1):
        gain = -0.5 * torch.linalg.vecdot(point.gradient, point.step)
        solved = gain <= torch.add(floor, point.value, alpha=stopping.tolerance)
        hopeful = length[:, 0] > 1e-12
        if race is not None:
            hopeful &= race.can_win(which, point.value, gain)
        going = (hopeful & ~solved).nonzero()[:, 0] if remaining else which[:0]
        if len(going) < len(which):
            # The last step needs no check, since its model is as good as exact.
            last = solved & (gain > 0)
            result.weights[which] = torch.where(
                last[:, None], _moved(point, length, method.bounds), point.weights
            )
            result.value[which] = torch.where(last, point.value - gain, point.value)
            result.solved[which] = solved | (gain <= 1e-6 * point.value)
            if len(going) == 0:
                break
            which = which[going]
            floor = floor[going]
            length = length[going]
            point = Point(*(part[going] for part in point))
            method.keep(going)

        new = method.evaluate(_moved(point, length, method.bounds))
        accepted = (new.value <= torch.add(floor, point.value, alpha=1 + stopping.noise))[:, None]
        length = _shortened(point, length, method.bounds).masked_fill_(accepted, 1.0)
        point = Point(
            weights=torch.where(accepted, new.weights, point.weights),
            value=torch.where(accepted[:, 0], new.value, point.value),
            gradient=torch.where(accepted, new.gradient, point.gradient),
            step=torch.where(accepted, new.step, point.step),
        )
    return result
