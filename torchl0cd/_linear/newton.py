"""The exact refit on a support: projected, damped Newton for a batch of problems."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .. import _codes as codes
from .._kernels import numba_newton
from .._kernels.cpu import arrays, spread
from .restricted import dot, restrict
from .state import State, Trials, by_runs
from .task import SOURCE, Task


def _lower_bounds(task: Task, like: Tensor) -> Tensor:
    """(K,): 0 for weights that must not be negative, and -inf for the others."""
    bound = like.new_full(like.shape[-1:], -torch.inf)
    if task.options.nonnegative:
        bound[int(task.options.fit_intercept) :] = 0
    return bound


def _newton(task: Task, units: Tensor, columns: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The torch version of `numba_newton`, for any loss and any design. One sync per pass over the rows."""
    objective, bound = restrict(task, units, columns), _lower_bounds(task, w)
    floor, noise = task.floor[units[:, :1, None]], task.noise
    w = torch.maximum(w, bound).masked_fill(columns < 0, 0.0)
    value = objective.at(w)
    wild = value > codes.WILD
    while wild.any():
        wild = wild & (objective.at(0.5 * w) < value)
        value = objective.at(w := torch.where(wild, 0.5 * w, w))
        wild = wild & (value > codes.WILD)
    done = torch.zeros_like(value, dtype=torch.bool)
    solved = done.clone()
    for _ in range(codes.NEWTON_STEPS):
        g, step = objective.step(w, bound, done)
        gain = -0.5 * dot(g, step)
        last = ~done & (gain <= task.tol * value + floor)
        solved = torch.where(done, solved, last | (gain <= codes.CLOSE * value))
        length, searching = torch.ones_like(value), ~done
        room = torch.where((w > bound) & (step < 0), (bound - w) / step, torch.inf).amin((1, 2), keepdim=True)
        start = w
        for _ in range(codes.BACKTRACKS):
            trial = torch.where(searching, torch.maximum(start + length * step, bound), w)
            new = objective.at(trial)
            accepted = searching & (new <= value * (1 + noise) + 1e-4 * dot(g, trial - start).clamp(max=0))
            w, value = torch.where(accepted, trial, w), torch.where(accepted, new, value)
            searching = searching & ~accepted & ~last
            if not searching.any():
                break
            shorter = length * torch.where(new < 2 * value, 0.5, 0.2)
            length = torch.where(room < length, torch.minimum(shorter, room * (1 + 1e-12)), shorter)
        done = done | last | searching
        if done.all():
            break
    return w, value.flatten(), solved.flatten()


def _compiled(
    task: Task, units: Tensor, columns: Tensor, start: Tensor, valid: Tensor, bar: Tensor | None
) -> tuple[Tensor, Tensor, Tensor] | None:
    """`solve` for single outputs, through Numba. None if the columns do not fit in the design's cache."""
    own, picks = units.numpy()[:, 0], columns.numpy()[:, :, 0]
    source = torch.from_numpy(task.rows.numpy()[own, SOURCE])
    if (whole := task.design.cached(source, torch.from_numpy(picks))) is None:
        return None
    tables, w = task.tables(own), start.numpy().copy()
    ridge = np.ascontiguousarray(task.ridge.numpy()[tables[-1][:, -1:, None], picks])
    value, solved = np.where(arrays(valid)[0], 0.0, np.inf), np.zeros(valid.shape, np.bool_)
    args = (
        *arrays(*whole), ridge, _lower_bounds(task, start).numpy(), w[:, :, 0], *tables,
        task.floor.numpy()[own], np.full(len(own), np.inf) if bar is None else arrays(bar)[0], value, solved,
        task.loss.code, task.loss.parameter, task.tol, task.noise, task.jitter,
    )  # fmt: skip
    work = w.size * task.design.rows * (20 + w.shape[3])
    spread(lambda lo, hi: numba_newton.newton(*args, lo, hi), len(own), work, pieces=8)
    return torch.from_numpy(w), torch.from_numpy(value), torch.from_numpy(solved)


def solve(
    task: Task, units: Tensor, columns: Tensor, start: Tensor, valid: Tensor, bar: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the `valid` (P, t) trials, given as `columns` and `start` (P, t, C, K).

    Returns weights, values (P, t) and whether each converged. Invalid trials have the value inf, and so may
    any that cannot beat `bar` (P,) or another trial of the same problem.
    """
    problems, trials, outputs, size = columns.shape
    if outputs > 1 and not task.loss.coupled:
        shape, flat = (problems, trials, outputs), (problems * trials * outputs, 1, 1, size)
        own, wanted = (part.expand(shape).reshape(-1, 1) for part in (units[:, None], valid[..., None]))
        w, value, solved = solve(task, own, columns.reshape(flat), start.reshape(flat), wanted)
        return w.view(start.shape), value.view(shape).sum(2), solved.view(shape).all(2)

    if task.compiled and (found := _compiled(task, units, columns, start, valid, bar)):
        return found

    w, value, solved = start.clone(), start.new_full(valid.shape, torch.inf), torch.zeros_like(valid)
    problem, trial = valid.nonzero().unbind(1)
    if size == 0:
        objective = restrict(task, units[problem], columns[problem, trial])
        value[problem, trial], solved = objective.at(start[problem, trial]).flatten(), valid
    elif len(problem):
        results = _newton(task, units[problem], columns[problem, trial], start[problem, trial])
        w[problem, trial], value[problem, trial], solved[problem, trial] = results
    return w, value, solved


def release(task: Task, state: State) -> State:
    """Empty the slots whose weights all sit at their bound of zero."""
    if not task.options.nonnegative:
        return state
    unused = (state.w[..., task.lead :] == 0).unflatten(2, (state.slots, task.span)).all(3)
    unused = unused.all(1, keepdim=True) if task.pooled else unused
    return state._replace(atoms=state.atoms.masked_fill(unused, -1))


def refit_and_report(task: Task, state: State) -> tuple[State, Tensor]:
    """The optimum on each problem's own support, and whether Newton converged."""

    def compute(run: slice) -> tuple[Tensor, ...]:
        part = state.take(run)
        columns, valid = task.columns(part.units, part.atoms), torch.ones_like(part.value, dtype=torch.bool)
        return solve(task, part.units, columns[:, None], part.w[:, None], valid[:, None])

    w, value, solved = (part[:, 0] for part in by_runs(compute, task.chunks(state)))
    return release(task, state._replace(w=w, value=value)), solved


def refit(task: Task, state: State) -> State:
    return refit_and_report(task, state)[0]


def best_trial(task: Task, state: State, trials: Trials, forced: bool) -> State:
    """Refit the trials. A problem's best replaces its state if it is better, or in any case if `forced`."""
    atoms, start, valid = trials
    bar = torch.full_like(state.value, torch.inf) if forced else task.threshold(state)
    shaped = atoms[:, :, None].expand(-1, -1, state.units.shape[1], -1)
    columns = task.columns(state.units[:, None].expand(shaped.shape[:3]), shaped)
    if task.lam:  # trials differ in size, so none can be abandoned on its value alone
        flat = state.units.repeat_interleave(valid.shape[1], 0)
        price = task.lam * (atoms >= 0).sum(2).to(bar.dtype)
        w, value, _ = solve(
            task, flat, columns.flatten(0, 1)[:, None], start.flatten(0, 1)[:, None], valid.reshape(-1, 1),
            (bar[:, None] - price).flatten(),
        )  # fmt: skip
        w, value = w.view(start.shape), value.view(valid.shape)
        total, best = (value + price).min(1)
    else:
        w, value, _ = solve(task, state.units, columns, start, valid, bar)
        total, best = value.min(1)
    problem = torch.arange(state.problems, device=best.device)
    winner = State(state.units, shaped[problem, best], w[problem, best], value[problem, best])
    return release(task, winner).where(total < bar, state)


def best_trials(task: Task, state: State, trials: Trials, keep: int) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the trials of single-output problems, and keep the best few, as `Offers` does."""
    atoms, start, valid = trials
    units = state.units.repeat_interleave(valid.shape[1], 0)  # apart, so that none is abandoned
    columns = task.columns(units, atoms.flatten(0, 1)[:, None])
    w, value, _ = solve(task, units, columns[:, None], start.flatten(0, 1)[:, None], valid.reshape(-1, 1))
    value, order = F.pad(value.view(valid.shape), (0, keep), value=torch.inf).sort(dim=1, stable=True)
    value, order = value[:, :keep], order[:, :keep].clamp(max=valid.shape[1] - 1)
    problem, found = torch.arange(state.problems, device=order.device)[:, None], value < torch.inf
    atoms = torch.where(found[..., None], atoms[problem, order], state.atoms)
    w = torch.where(found[..., None], w.view(*valid.shape, -1)[problem, order], state.w)
    value[:, 0] = torch.where(found[:, 0], value[:, 0], state.value)
    return atoms, w, value
