"""The exact refit on a support: projected, damped Newton for a batch of problems."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _codes as codes
from .._kernels import numba_newton
from .._losses import Multinomial
from .state import State, Trials, concatenate
from .task import SOURCE, TARGET, WEIGHT, Task


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def regular_inverse(hessian: Tensor, jitter: float) -> Tensor:
    """The inverse after a relative nudge of the diagonal, so that duplicated columns stay finite."""
    hessian.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter).add_(1e-30)
    return torch.linalg.inv_ex(hessian).inverse


def lower_bounds(task: Task, like: Tensor) -> Tensor:
    """(K,): 0 for weights that must not be negative, and -inf for the others."""
    bound = like.new_full(like.shape[-1:], -torch.inf)
    if task.options.nonnegative:
        bound[int(task.options.fit_intercept) :] = 0
    return bound


class _Restricted:
    """The objective of P problems on fixed columns (P, C, K). Values are (P, 1, 1)."""

    def __init__(self, task: Task, units: Tensor, columns: Tensor) -> None:
        self.task, self.units, self.columns = task, units, columns
        self.source, self.flat = task.rows[units.flatten(), SOURCE], columns.flatten(0, 1)
        self.ridge = task.penalties(units, columns)
        self.y, self.weight = task.table(TARGET, units), task.table(WEIGHT, units)

    def at(self, w: Tensor) -> tuple[Tensor, Tensor]:
        z = self.task.logits(self.units, self.columns, w)
        terms = self.task.loss.value(z, self.y).mul_(self.weight).sum(2).to(w.dtype)
        value = self.task.design.ranks.sum(terms.sum(1))
        return value[:, None, None] + 0.5 * _dot(self.ridge * w, w), z

    def newton_step(self, w: Tensor, z: Tensor, bound: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the step on the weights that are not held at their bound."""
        task, size = self.task, w.shape[2]
        r, h = (part.mul_(self.weight).flatten(0, 1) for part in task.loss.derivatives(z, self.y))
        sums = task.design.gram(self.source, self.flat, r, h, size).unflatten(0, self.units.shape)
        del r, h
        g = sums[:, :, -1] + self.ridge * w
        free = (w > bound) | (g <= 0)
        hessian = sums[:, :, :size] * (free[..., None] & free[..., None, :])
        inverse = regular_inverse(hessian + torch.diag_embed(self.ridge + ~free), task.jitter)

        def precondition(v: Tensor) -> Tensor:
            return (inverse @ (v * free)[..., None])[..., 0]

        if not isinstance(task.loss, Multinomial):
            return g, -precondition(g)
        return g, self._softmax_step(task.loss, z, w, g * free, free, precondition, idle)

    def _softmax_step(
        self, loss: Multinomial, z: Tensor, w: Tensor, g: Tensor, free: Tensor,
        precondition: Callable[[Tensor], Tensor], idle: Tensor,
    ) -> Tensor:  # fmt: skip
        """Conjugate gradients, preconditioned by each class's own block: the whole Hessian is too large."""
        design, p = self.task.design, loss.probabilities(z)
        # Shifting a column's weight in every class changes no probability. Only the ridge acts on that
        # direction, so it would converge slowly; it is solved here and projected out of the iteration.
        common = (free & (self.columns == self.columns[:, :1])).all(1, keepdim=True)
        if self.task.options.nonnegative:
            common = common & (self.columns == design.features)

        def centred(v: Tensor) -> Tensor:
            return v - common * v.mean(1, keepdim=True)

        def times_hessian(v: Tensor) -> Tensor:
            out = torch.zeros_like(v).flatten(0, 1)
            for rows, block, index in design.blocks(self.source, self.flat):
                change = design.backend.sums.margins(block, index, v.flatten(0, 1))
                change = loss.curvature_product(p[..., rows], change.unflatten(0, v.shape[:2]))
                out += design.backend.sums.dots(
                    block, index, change.mul_(self.weight[..., rows]).flatten(0, 1)
                )
            return (design.ranks.sum(out).view_as(v) + self.ridge * v) * free

        step, residual = torch.zeros_like(g), centred(-g)
        direction = centred(precondition(residual))
        size = _dot(residual, direction)
        active, gained = ~idle & (size > 0), torch.zeros_like(size)
        for iteration in range(1, 200):
            product = times_hessian(direction)
            bend = _dot(direction, product)
            length = torch.where(active & (bend > 0), size / bend, 0.0)
            step, residual = step + length * direction, centred(residual - length * product)
            gained = gained + length * size
            active = active & (iteration * length * size > 0.15 * gained)
            if not active.any():
                break
            solved = centred(precondition(residual))
            size, previous = _dot(residual, solved), size
            direction = solved + torch.where(active, size / previous, 0.0) * direction
        return step - (common & (self.ridge > 0)) * w.mean(1, keepdim=True)


def _newton(task: Task, units: Tensor, columns: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The torch version of `numba_newton`, for any loss and any design. One sync per pass over the rows."""
    objective, bound = _Restricted(task, units, columns), lower_bounds(task, w)
    floor, noise = task.floor[units[:, :1, None]], task.noise
    w = torch.maximum(w, bound).masked_fill(columns < 0, 0.0)
    value, z = objective.at(w)
    done = torch.zeros_like(value, dtype=torch.bool)
    solved = done.clone()
    for _ in range(codes.NEWTON_STEPS):
        g, step = objective.newton_step(w, z, bound, done)
        last = ~done & (-0.5 * _dot(g, step) <= task.tol * value + floor)
        length, searching = torch.ones_like(value), ~done
        room = torch.where((w > bound) & (step < 0), (bound - w) / step, torch.inf).amin((1, 2), keepdim=True)
        start = w
        for _ in range(codes.BACKTRACKS):
            trial = torch.where(searching, torch.maximum(start + length * step, bound), w)
            new, z = objective.at(trial)
            accepted = searching & (new <= value * (1 + noise) + 1e-4 * _dot(g, trial - start).clamp(max=0))
            w, value = torch.where(accepted, trial, w), torch.where(accepted, new, value)
            searching = searching & ~accepted & ~last
            if not searching.any():
                break
            shorter = length * torch.where(new < 2 * value, 0.5, 0.2)
            length = torch.where(room < length, torch.minimum(shorter, room * (1 + 1e-12)), shorter)
        solved, done = solved | last, done | last | searching
        if done.all():
            break
    return w, value.flatten(), solved.flatten()


def solve(
    task: Task, units: Tensor, columns: Tensor, start: Tensor, valid: Tensor, bar: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the `valid` (P, t) trials, given as `columns` and `start` (P, t, C, K).

    Returns weights, values (P, t) and whether each converged. Invalid trials have the value inf, and so may
    any that cannot beat `bar` (P,) or another trial of the same problem.
    """
    design, (problems, trials, outputs, size) = task.design, columns.shape
    if outputs > 1 and not task.loss.coupled:
        shape, flat = (problems, trials, outputs), (problems * trials * outputs, 1, 1, size)
        own, wanted = (part.expand(shape).reshape(-1, 1) for part in (units[:, None], valid[..., None]))
        w, value, solved = solve(task, own, columns.reshape(flat), start.reshape(flat), wanted)
        return w.view(start.shape), value.view(shape).sum(2), solved.view(shape).all(2)

    if task.compiled:
        assert task.loss.code is not None
        rows, columns = task.rows[units[:, 0]], columns[:, :, 0]
        if (whole := design.cached(rows[:, SOURCE], columns)) is not None:
            floor = task.floor[units[:, 0]]
            w, value, solved = numba_newton.newton(
                *whole, task.penalties(units, columns), lower_bounds(task, start), start[:, :, 0], valid,
                task.tables(units[:, 0]), floor,
                torch.full_like(floor, torch.inf) if bar is None else bar,
                (task.loss.code, task.loss.parameter), (task.tol, task.noise, task.jitter),
            )  # fmt: skip
            return w[:, :, None], value, solved
        columns = columns[:, :, None]

    w, value, solved = start.clone(), start.new_full(valid.shape, torch.inf), torch.zeros_like(valid)
    problem, trial = valid.nonzero().unbind(1)
    if size == 0:
        objective = _Restricted(task, units[problem], columns[problem, trial])
        value[problem, trial], solved = objective.at(start[problem, trial])[0].flatten(), valid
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
    states, flags = [], []
    for run in task.chunks(state):
        part = state.take(run)
        columns, valid = task.columns(part.units, part.atoms), torch.ones_like(part.value, dtype=torch.bool)
        w, value, solved = solve(task, part.units, columns[:, None], part.w[:, None], valid[:, None])
        states.append(release(task, part._replace(w=w[:, 0], value=value[:, 0])))
        flags.append(solved[:, 0])
    return concatenate(states), torch.cat(flags)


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
