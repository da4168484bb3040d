"""The check that ends a `lam` fit: no single coordinate, moved exactly, lowers the objective.

The quadratic model can miss such a move, so every coordinate is either ruled out by a bound or solved for.
The intercept moves along with it, which covers a coordinate of the raw and of the centred features alike.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._runtime import spans
from . import screening
from .newton import best_trial, solve
from .state import State, Trials
from .steps import Breadth, in_chunks
from .task import WEIGHT, Task


def _suspects(task: Task, state: State, columns: Tensor) -> Tensor:
    """(P, p): unused features whose gain no bound keeps under `lam`."""
    units, design = state.units[:, 0], task.design
    r, h, _, _ = screening.derivatives(task, task.loss, state, columns)
    slope, bend, mean = screening.slopes_and_bends(task, units, r, h)
    twice_gain = slope.square() / bend
    # Within the loss's reach, the duality gap at the Newton step bounds the exact gain by `twice_gain`.
    travel = (slope / bend).abs() * (task.profile.extent[task.rows[units, WEIGHT]] + mean.abs())
    doubtful = (twice_gain > task.lam) | (travel > task.loss.reach)
    if design.checkable < design.features:
        doubtful &= twice_gain >= twice_gain.topk(design.checkable).values[:, -1:]
    return F.pad(doubtful, (1, 0)).scatter_(1, state.atoms[:, 0] + 1, False)[:, 1:]


def _pair_fits(
    task: Task, units: Tensor, offsets: Tensor, which: Tensor, feature: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit the intercept and one `feature` (none for -1) on top of `offsets[which]`: weights, values."""
    own, units = task.with_offsets(units, offsets, which, task.loss)
    intercept = [torch.full_like(feature, task.design.features)] if task.options.fit_intercept else []
    columns = torch.stack([*intercept, feature], 1)[:, None, None]
    start = torch.zeros_like(columns, dtype=task.design.wide)
    w, value, _ = solve(own, units, columns, start, torch.ones_like(units, dtype=torch.bool))
    return w[:, 0, 0], value[:, 0]


@in_chunks
def best_coordinate(task: Task, state: State, breadth: Breadth) -> State:
    """Take each problem's best exact single-coordinate move, if one helps. A slot must be empty."""
    design, units, atoms = task.design, state.units, state.atoms[:, 0]
    columns = task.columns(units, state.atoms)
    z = task.logits(units, columns, state.w)
    loss, ridge = task.losses(units, z)[:, 0], 0.5 * task.penalties(units, columns) * state.w.square()

    # One row per move: additions, sorted by feature so that few are needed at once, then removals.
    feature, adder = _suspects(task, state, columns).T.nonzero().unbind(1)
    dropper, slot = (atoms >= 0).nonzero().unbind(1)
    step, fits = design.workspace // (16 * design.dtype.itemsize * design.planned_rows), []
    for run in spans(len(adder), step):
        fits.append(_pair_fits(task, units[adder[run], 0], z[:, 0], adder[run], feature[run]))
    for run in spans(len(dropper), step):
        who = dropper[run]
        without = task.logits(
            units[who], columns[who], state.w[who].scatter(2, task.lead + slot[run, None, None], 0.0)
        )
        which = torch.arange(len(who), device=who.device)
        fits.append(_pair_fits(task, units[who, 0], without[:, 0], which, torch.full_like(who, -1)))
    if not fits:
        return state
    w, value = (torch.cat(part) for part in zip(*fits))
    problem, slot = torch.cat([adder, dropper]), torch.cat([atoms.argmin(1)[adder], slot])
    feature = F.pad(feature, (0, len(dropper)), value=-1)
    change = (
        value
        - loss[problem]
        - ridge[problem, 0, task.lead + slot]
        + task.lam * (feature + 0.5).sign().to(w.dtype)
    )

    lowest = torch.zeros_like(loss).scatter_reduce(0, problem, change, "amin")
    winners = torch.arange(len(change), device=change.device).masked_fill(change > lowest[problem], 0)
    best = torch.zeros_like(units[:, 0]).scatter_reduce(0, problem, winners, "amax")
    start = state.w.scatter(2, task.lead + slot[best, None, None], w[best, None, -1:])
    if task.options.fit_intercept:
        start[:, 0, 0] += w[best, 0]
    trial = atoms.scatter(1, slot[best, None], feature[best, None])
    return best_trial(
        task, state, Trials(trial[:, None], start[:, None], (lowest < 0)[:, None]), forced=False
    )
