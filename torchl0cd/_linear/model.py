"""The quadratic model on a working set, with the support's weights always at their optimum.

It gives the change in value, and the new weights, for any atom put into any slot. An empty slot makes
that an addition, and the empty atom makes it a removal.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from . import screening
from .restricted import regular_inverse
from .state import State, Trials
from .task import SOURCE, Task


class Model(NamedTuple):
    """P problems of C outputs, with K support columns and m candidates of s columns, the last one empty."""

    candidates: Tensor  # (P, m): -1 where there is none
    w: Tensor  # (P, C, K)
    inverse: Tensor  # (P, C, K, K): of the support's Hessian
    cross: Tensor  # (P, C, K, m s): each candidate column regressed on the support
    slope: Tensor  # (P, C, m, s, 1): the candidates' gradient
    own: Tensor  # (P, C, m, s, s): the inverse of each candidate's Schur complement
    schur: Tensor | None  # (P, C, m s, m s): the Schur complement of all candidates, if asked for


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. Without groups every block is 1 x 1, and this is far quicker."""
    return a * b if a.shape[-1] == 1 else a @ b


def invert(blocks: Tensor) -> Tensor:
    return blocks.reciprocal() if blocks.shape[-1] == 1 else torch.linalg.inv_ex(blocks).inverse


def diagonal_blocks(matrix: Tensor, span: int) -> Tensor:
    """(..., m, s, s) from (..., m s, m s)."""
    count = matrix.shape[-1] // span
    tiled = matrix.reshape(*matrix.shape[:-2], count, span, count, span)
    return tiled.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def build(task: Task, state: State, width: int, full: bool = False, banned: Tensor | None = None) -> Model:
    """Screen `width` candidates (none for 0) and take the sums over rows that the model needs."""
    units, span, size = state.units, task.span, state.w.shape[2]
    support = task.columns(units, state.atoms)
    terms = screening.derivatives(task, task.loss.for_moves, state, support)
    chosen = screening.candidates(task, state, terms, width, banned) if width else units[:, :0]
    chosen = F.pad(chosen, (0, 1), value=-1)
    if task.options.nonnegative:  # weights at their bound stay there
        held = state.w == 0
        held[..., : int(task.options.fit_intercept)] = False
        support = support.masked_fill(held, -1)
    others = task.columns(units, chosen[:, None].expand(-1, units.shape[1], -1), fixed=False)
    columns = torch.cat([support, others], 2)
    head = columns.shape[2] if full or span > 1 else size
    sums = task.design.gram(task.rows[units.flatten(), SOURCE], columns.flatten(0, 1), terms.r, terms.h, head)
    sums, ridge = sums.unflatten(0, units.shape), task.penalties(units, columns)

    inverse = regular_inverse(sums[..., :size, :size] + torch.diag_embed(ridge[..., :size]), task.jitter)
    gradient, mixed = (sums[..., -1, :size] + ridge[..., :size] * state.w)[..., None], sums[..., :size, size:]
    cross = inverse @ mixed
    slope = sums[..., -1, size:] - (cross * gradient).sum(2)
    if task.options.nonnegative:
        slope = slope.clamp(max=0)
        chosen = chosen.masked_fill(~(slope < 0).any(1).unflatten(1, (-1, span)).any(2), -1)
    diagonal = sums[..., -2, size:]
    least = ridge[..., size:] + 5 * task.jitter * diagonal + 1e-30
    remainder = (diagonal - (mixed * cross).sum(2)).clamp(min=0) + least
    schur = None
    if head > size:
        schur = sums[..., size:head, size:] - mixed.mT @ cross
        schur.diagonal(dim1=-2, dim2=-1).copy_(remainder)
    own = invert(remainder[..., None, None] if schur is None else diagonal_blocks(schur, span))
    w = state.w - (inverse @ gradient)[..., 0]
    return Model(chosen, w, inverse, cross, slope.unflatten(2, (-1, span))[..., None], own, schur)


class Moves(NamedTuple):
    """Every candidate in every slot."""

    change: Tensor  # (P, k, m): in value
    entering: Tensor  # (P, C, k, m, s, 1): the candidate's weights
    pull: Tensor  # (P, C, k, m, s, 1): the multiplier that holds the slot's old weights at zero


def all_moves(task: Task, model: Model) -> Moves:
    lead, span = task.lead, task.span
    slots = (model.w.shape[2] - lead) // span
    leaving = model.w[..., lead:].unflatten(2, (slots, 1, span, 1))
    cross = model.cross[:, :, lead:].unflatten(3, (-1, span)).unflatten(2, (slots, span)).transpose(3, 4)
    step = -product(model.own, model.slope)
    spread = product(cross, model.own[:, :, None])
    stiffness = diagonal_blocks(model.inverse[..., lead:, lead:], span)[:, :, :, None]
    leaving = leaving - product(cross, step[:, :, None])
    pull = product(invert(stiffness + product(spread, cross.mT)), leaving)
    change = 0.5 * ((leaving * pull).sum((1, 4, 5)) + (step * model.slope).sum((1, 3, 4))[:, None])
    return Moves(change, step[:, :, None] + product(spread.mT, pull), pull)


def apply_moves(
    task: Task, state: State, model: Model, moves: Moves, slot: Tensor, candidate: Tensor
) -> tuple[Tensor, Tensor]:
    """The atoms (P, t, k) and predicted weights (P, t, C, K) after each of the moves (P, t)."""
    problem, span = torch.arange(state.problems, device=slot.device)[:, None], task.span
    entering, pull = (part[problem, :, slot, candidate] for part in (moves.entering, moves.pull))
    cross = model.cross.unflatten(3, (-1, span))[problem, :, :, candidate]
    inverse = model.inverse[..., task.lead :].unflatten(3, (-1, span))[problem, :, :, slot]
    w = model.w[:, None] - (product(cross, entering) + product(inverse, pull))[..., 0]
    places = task.lead + span * slot[..., None, None] + torch.arange(span, device=slot.device)
    w = w.scatter(3, places.expand(entering.shape[:4]), entering[..., 0])
    atoms = state.atoms[:, :1].expand(-1, slot.shape[1], -1)
    return atoms.scatter(2, slot[..., None], model.candidates.gather(1, candidate)[..., None]), w


def apply_additions(task: Task, state: State, model: Model, picked: Tensor, entering: Tensor) -> Trials:
    """One trial that fills empty slots with the `picked` (P, m) candidates, at weights (P, C, m s)."""
    span, atoms = task.span, state.atoms[:, 0]
    empty = atoms < 0
    rank = empty.cumsum(1) - 1
    filled = empty & (rank < picked.sum(1, keepdim=True))
    candidate = (~picked).long().argsort(dim=1, stable=True).gather(1, rank.clamp(0, picked.shape[1] - 1))
    w = model.w - (model.cross @ entering[..., None])[..., 0]
    index = candidate[:, None, :, None].expand(-1, w.shape[1], -1, span)
    values = entering.unflatten(2, (-1, span)).gather(2, index) * filled[:, None, :, None]
    w[..., task.lead :] += values.flatten(2)
    atoms = torch.where(filled, model.candidates.gather(1, candidate), atoms)
    return Trials(atoms[:, None], w[:, None], picked.any(1, keepdim=True))
