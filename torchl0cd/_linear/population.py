"""Searches that keep several supports for each problem: a beam while they grow, and a walk at one size."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import _codes as codes
from . import steps
from .state import State, concatenate
from .steps import ADD, SWAP, Allowed, Breadth
from .task import Task


class Members(NamedTuple):
    """M supports for each of P single-output problems. Empty places have the value inf."""

    atoms: Tensor  # (P, M, k)
    w: Tensor  # (P, M, K)
    value: Tensor  # (P, M)
    fresh: Tensor  # (P, M): whose moves have not been tried

    def best(self, units: Tensor) -> State:
        return State(units, self.atoms[:, :1], self.w[:, :1], self.value[:, 0])


def _members(*states: State) -> Members:
    atoms, w = (torch.cat([state[field] for state in states], 1) for field in (1, 2))
    value = torch.stack([state.value for state in states], 1)
    return Members(atoms, w, value, value < torch.inf)


def _repeats(m: Members) -> Tensor:
    """(P, M): the supports that equal an earlier one in any order, going by a hash."""
    mixed = (m.atoms + 1) * codes.MIXER
    keys = (mixed ^ (mixed >> 29)).sum(2).masked_fill(m.value == torch.inf, -1)
    keys, order = keys.sort(dim=1, stable=True)
    same = F.pad(keys[:, 1:] == keys[:, :-1], (1, 0))
    return same.scatter(1, order, same)


def _fittest(m: Members, places: int) -> Members:
    """The best distinct supports, best first."""
    value, order = m.value.masked_fill(_repeats(m), torch.inf).sort(dim=1, stable=True)
    problem = torch.arange(len(value), device=value.device)[:, None]
    value, picks = value[:, :places], (problem, order[:, :places])
    return Members(m.atoms[picks], m.w[picks], value, m.fresh[picks] & (value < torch.inf))


def _children(
    task: Task, units: Tensor, m: Members, chosen: Tensor, breadth: Breadth, allowed: Allowed
) -> tuple[Members, Tensor]:
    """The refitted moves of the `chosen` (P, M) members, and the candidates (P, .) that they screened."""
    problem, member = where = chosen.nonzero().unbind(1)
    parents = State(units[problem], m.atoms[where][:, None], m.w[where][:, None], m.value[where])
    place = chosen.cumsum(1)[problem, member] - 1
    shape = len(chosen), int(place.max()) + 1

    def laid_out(part: Tensor, padding: float) -> Tensor:
        out = part.new_full((*shape, *part.shape[1:]), padding)
        return out.index_put_((problem, place), part).flatten(1, 2)

    offers = steps.offers(task, parents, breadth, allowed)
    atoms, w, value, candidates = map(laid_out, offers, (-1, 0.0, torch.inf, -1))
    return Members(atoms, w, value, value < torch.inf), candidates


def beam(task: Task, empty: State, sizes: Tensor, widths: Tensor, breadth: Breadth) -> tuple[State, Tensor]:
    """Grow the `widths` (P,) best supports of each size up to `sizes` (P,).

    Returns the best of the last size, and all candidates (P, .) on the way, padded with -1. A problem with
    a width under two gets an empty support with the value inf.
    """
    places, problem = int(widths.max()), torch.arange(empty.problems, device=sizes.device)
    sizes = sizes * (widths > 1)
    # Points of a path that have one width share one beam.
    shared, origin = (empty.units[:, 0] * (places + 1) + widths).unique(return_inverse=True)
    first = torch.zeros_like(shared).scatter_(0, origin, problem)
    reach = torch.zeros_like(shared).scatter_reduce_(0, origin, sizes, "amax")
    start = task.resized(empty.take(first), int(sizes.max()))
    m, seen = _members(start), [empty.units[:, :0]]
    stages = [start._replace(value=torch.full_like(start.value, torch.inf))]
    for size in range(start.slots):
        inside = torch.arange(m.value.shape[1], device=sizes.device) < widths[first, None]
        m, candidates = _children(
            task, start.units, m, m.fresh & inside & (reach > size)[:, None], breadth, ADD
        )
        m = _fittest(m, places)
        stages.append(m.best(start.units))
        seen.append(candidates[origin].masked_fill((sizes <= size)[:, None], -1))
    return concatenate(stages).take(sizes * len(shared) + origin), torch.cat(seen, 1)


def wander(task: Task, seeds: list[State], turns: Tensor, places: int, batch: int, breadth: Breadth) -> State:
    """The best support after `turns` (P,) turns, in each of which `batch` members try their exchanges.

    They are the best that have not yet tried, and their results join even if they are worse. So the search
    can cross from one local optimum to the next.
    """
    units, m = seeds[0].units, _fittest(_members(*task.aligned(*seeds)), places)
    for turn in range(int(turns.max())):
        chosen = m.fresh & (m.fresh.cumsum(1) <= batch) & (turns > turn)[:, None]
        if not chosen.any():
            break
        children, _ = _children(task, units, m, chosen, breadth, SWAP)
        pairs = zip(m._replace(fresh=m.fresh & ~chosen), children)
        m = _fittest(Members(*(torch.cat(pair, 1) for pair in pairs)), places)
    return m.best(units)
