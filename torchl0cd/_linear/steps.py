"""Steps of the search for problems with one support: propose from the model, then refit exactly."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.sweep import Sweep
from .._runtime import spans
from . import compiled, small
from . import model as models
from .model import Model, diagonal_blocks, invert, product
from .newton import best_trial, best_trials, release
from .state import Offers, State, Trials, by_runs
from .task import Task


class Breadth(NamedTuple):
    width: int  # candidates in the working set
    fewest: int  # moves that are refitted exactly: at least,
    most: int  # at most,
    share: float  # and in between as many as cost this share of a screening pass

    def quota(self, task: Task, slots: int) -> tuple[int, ...]:
        """The number of trials for each count of filled slots.

        It depends on neither the rows nor the batch, so a move is the same alone, in a batch, over shards,
        and with repeated rows in place of weights.
        """
        sizes = range(task.lead + task.span, task.lead + task.span * (slots + 2), task.span)
        return quota(self, task.design.features, sizes, task.exact)


@functools.lru_cache(256)
def quota(breadth: Breadth, features: int, sizes: range, exact: bool) -> tuple[int, ...]:
    """The trials of a move that ends with each of these `sizes`, in columns."""
    if exact:
        return (1,) * len(sizes)
    affordable = (int(breadth.share * 5 * features / (1.5 * K * K + 6 * K + 120)) for K in sizes)
    return tuple(max(breadth.fewest, min(breadth.most, count)) for count in affordable)


class Allowed(NamedTuple):
    add: bool
    drop: bool
    swap: bool

    @property
    def forced(self) -> bool:
        """A step that only adds or only drops is taken even if it raises the objective."""
        return not self.swap and self.add != self.drop

    def rules(self, forced: bool, exact: bool) -> tuple[bool, ...]:
        """As `compiled.Plan` takes them."""
        return (*self, forced or self.forced, exact)


ADD, DROP, SWAP = Allowed(True, False, False), Allowed(False, True, False), Allowed(False, False, True)
ANY, LOOK = Allowed(True, True, True), Allowed(False, False, False)


def in_chunks(step: Callable[..., State]) -> Callable[..., State]:
    """Run `step(task, state, breadth, ...)` within the workspace. Tensor arguments are per problem."""

    @functools.wraps(step)
    def chunked(task: Task, state: State, breadth: Breadth, *rest: Any) -> State:
        runs = task.chunks(state, breadth.width, breadth.quota(task, 0)[0])
        if len(runs) == 1:
            return step(task, state, breadth, *rest)

        def compute(run: slice) -> State:
            own = (part[run] if isinstance(part, Tensor) else part for part in rest)
            return step(task, state.take(run), breadth, *own)

        return State(*by_runs(compute, runs))

    return chunked


def _best_moves(task: Task, state: State, model: Model, allowed: Allowed, breadth: Breadth) -> Trials:
    """The moves that the model likes best."""
    moves = models.all_moves(task, model)
    filled, real = (state.atoms[:, 0] >= 0)[:, :, None], (model.candidates >= 0)[:, None]
    last = torch.arange(real.shape[2], device=real.device) == real.shape[2] - 1
    first_empty = ~filled & ((~filled).cumsum(1) == 1)
    legal = (first_empty & real & allowed.add) | (filled & ((last & allowed.drop) | (real & allowed.swap)))
    change = moves.change + task.lam * (real.to(model.w.dtype) - filled.to(model.w.dtype))
    change = change.masked_fill(~legal | change.isnan(), torch.inf).flatten(1)
    trials = breadth.quota(task, state.slots)
    change, move = change.topk(min(trials[0], change.shape[1]), largest=False)
    turn, limit = torch.arange(move.shape[1], device=move.device), torch.tensor(trials).to(move.device)
    valid = (turn < limit[filled.sum(1)]) & (change < (0 if task.exact and not allowed.forced else torch.inf))
    slot, candidate = move // real.shape[2], move % real.shape[2]
    return Trials(*models.apply_moves(task, state, model, moves, slot, candidate), valid)


def plan(task: Task, slots: int, breadth: Breadth, allowed: Allowed, forced: bool = False) -> compiled.Plan:
    width, rules = 0 if allowed == DROP else breadth.width, allowed.rules(forced, task.exact)
    return compiled.Plan(width, breadth.quota(task, slots), rules, task.loss)


def _staged(task: Task, state: State, how: compiled.Plan, banned: Tensor | None, keep: int) -> Offers | None:
    staged = task.compiled and task.plain(state) and task.design.resident and task.shortlist is None
    return compiled.move(task, state, how, banned, keep) if staged else None


@in_chunks
def move(task: Task, state: State, breadth: Breadth, allowed: Allowed, banned: Tensor | None = None) -> State:
    """The best single addition, removal or exchange."""
    if state.slots == 0:
        return state
    how = plan(task, state.slots, breadth, allowed)
    if small.applies(task, state):
        return release(task, small.walk(task, state, how, 1, banned))
    if found := _staged(task, state, how, banned, 1):
        return release(task, State(state.units, found.atoms, found.w, found.value[:, 0]))
    model = models.build(task, state, how.width, banned=banned)
    return best_trial(task, state, _best_moves(task, state, model, allowed, breadth), allowed.forced)


def walks(task: Task, state: State) -> bool:
    """Whether `walk` applies. Under a bound or a price, more than a move happens between two moves."""
    return small.applies(task, state) and state.slots > 0 and not (task.options.nonnegative or task.lam)


@in_chunks
def walk(
    task: Task, state: State, breadth: Breadth, allowed: Allowed, times: Tensor | int,
    banned: Tensor | None = None,
) -> State:  # fmt: skip
    """`move`, up to `times` (P,) in a row, in one kernel."""
    return small.walk(task, state, plan(task, state.slots, breadth, allowed), times, banned)


def offers(task: Task, state: State, breadth: Breadth, allowed: Allowed) -> Offers:
    """Every trial of a move, whether or not it helps, for single outputs."""
    how = plan(task, state.slots, breadth, allowed, forced=True)

    def compute(run: slice) -> Offers:
        part = state.take(run)
        if found := _staged(task, part, how, None, how.quota[0]):
            return found
        model = models.build(task, part, breadth.width)
        trials = _best_moves(task, part, model, allowed, breadth)
        return Offers(*best_trials(task, part, trials, how.quota[0]), model.candidates[:, :-1])

    return Offers(*by_runs(compute, task.chunks(state, breadth.width, how.quota[0])))


def _greedy(task: Task, state: State, model: Model, count: Tensor) -> Trials:
    """One trial with up to `count` (P,) more atoms, by forward selection on the model."""
    assert model.schur is not None
    schur, slope, span = model.schur, model.slope, task.span
    problem = torch.arange(state.problems, device=count.device)
    available = model.candidates >= 0
    picked = torch.zeros_like(available)
    least = torch.diag_embed(task.jitter * diagonal_blocks(schur, span).diagonal(dim1=-2, dim2=-1))
    for turn in range(int(count.max())):
        own = invert(diagonal_blocks(schur, span) + least)
        useful = slope.clamp(max=0) if task.options.nonnegative else slope
        gain = 0.5 * (useful * product(own, useful)).sum((1, 3, 4)).nan_to_num(0.0).abs()
        gain, best = gain.masked_fill(~available | picked, -1.0).max(1)
        wanted = (gain >= task.lam) & (count > turn)
        picked[problem, best] |= wanted
        column = schur.unflatten(3, (-1, span))[problem, :, :, best]
        factor = product(column, own[problem, :, best]) * wanted[:, None, None, None]
        slope = slope - product(factor, slope[problem, :, best]).view_as(slope)
        schur = schur - product(factor, column.mT)
    mask = picked.repeat_interleave(span, 1)[:, None]
    system = model.schur * (mask[..., None] & mask[..., None, :]) + torch.diag_embed(~mask).to(schur.dtype)
    entering = -torch.linalg.solve_ex(system, model.slope.flatten(2, 3) * mask[..., None]).result[..., 0]
    return models.apply_additions(task, state, model, picked, entering)


@in_chunks
def add_several(task: Task, state: State, breadth: Breadth, count: Tensor, banned: Tensor | None) -> State:
    model = models.build(task, state, 2 * breadth.width, full=True, banned=banned)
    return best_trial(task, state, _greedy(task, state, model, count), forced=True)


def add_each_count(task: Task, state: State, breadth: Breadth, counts: range) -> list[State]:
    """`add_several` for each of `counts`, from one model. The states must fit in the workspace together."""
    model = models.build(task, state, 2 * breadth.width, full=True)
    number = torch.arange(len(counts) * state.problems, device=state.w.device)
    origin, count = number % state.problems, counts.start + number // state.problems
    copies, model = state.take(origin), Model._make(part if part is None else part[origin] for part in model)
    grown = best_trial(task, copies, _greedy(task, copies, model, count), forced=True)
    return [grown.take(run) for run in spans(grown.problems, state.problems)]


def _sweeps(task: Task, state: State, model: Model, count: Tensor) -> Trials:
    """One trial from RCD-IHT sweeps over the candidates, as least squares on a Cholesky factor."""
    assert model.schur is not None
    schur, slope = model.schur[:, 0], model.slope[:, 0, :, 0]
    factor, failed = torch.linalg.cholesky_ex(schur)
    y = -torch.linalg.solve_triangular(factor, slope, upper=False)[..., 0]
    curvature = schur.diagonal(dim1=1, dim2=2)
    gain = (0.5 * slope[..., 0].square() / curvature).masked_fill(model.candidates < 0, 0.0)
    # Starting from the price of the strongest candidates keeps weak stand-ins from entering first.
    lam = (0.25 * gain.amax(1, keepdim=True)).clamp(min=task.lam).expand_as(gain)
    gain, rank = gain.sort(dim=1, descending=True, stable=True)
    barred = (model.candidates < 0).gather(1, rank) | (
        torch.arange(gain.shape[1], device=y.device) >= count[:, None]
    )
    columns = factor.gather(1, rank[..., None].expand_as(factor))
    generator, size = torch.Generator().manual_seed(task.options.seed), gain.shape[1]
    shuffles = [torch.randperm(size, generator=generator, device="cpu") for _ in range(3)]
    order = torch.cat([torch.arange(size, device="cpu"), *shuffles]).to(y.device)
    job = Sweep(
        columns, y, curvature.gather(1, rank), lam.masked_fill(barred, torch.inf), order,
        torch.ones_like(order), nonnegative=task.options.nonnegative,
    )  # fmt: skip
    x = y.new_zeros(y.shape)
    task.design.backend.sweep(job, x, y.new_zeros(y.shape))
    entering = torch.zeros_like(x).scatter(1, rank, x.nan_to_num(0.0) * (failed == 0)[:, None])
    picked = entering != 0
    return models.apply_additions(task, state, model, picked, entering[:, None])


def single_steps(task: Task) -> int:
    """Up to this size, atoms are added one at a time."""
    return 4 if task.exact else 16 if task.pooled else 64


def stride(task: Task, size: Tensor) -> Tensor:
    """How many atoms to add at once.

    Passes are costly, and one atom matters less in a large support, above all if the model is exact.
    """
    return 1 + (size // (4 if task.exact else 16)).clamp(max=15) * (size >= single_steps(task))


def bite(size: Tensor) -> Tensor:
    """How many atoms may enter in one step of a `lam` fit."""
    return (2 + size // 4).clamp(max=32)


@in_chunks
def priced_move(task: Task, state: State, breadth: Breadth) -> State:
    """A step of a `lam` fit: the best of thresholding the working set and the single moves."""
    model = models.build(task, state, breadth.width, full=True)
    several = (_sweeps if task.plain(state) else _greedy)(task, state, model, bite(task.count(state)))
    trials = zip(several, _best_moves(task, state, model, ANY, breadth))
    return best_trial(task, state, Trials(*(torch.cat(pair, 1) for pair in trials)), forced=False)
