"""A batch of linear problems, laid out as tables with one row per unit (one output of one problem)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._data.design import Design, Profile
from .._data.intake import Dataset
from .._losses import Loss, Multinomial
from .._runtime import spans
from .options import Options, group_members, kept_features
from .state import State

#: Columns of `Task.rows`.
TARGET, WEIGHT, OFFSET, SOURCE = range(4)


@dataclass(frozen=True)
class Task:
    design: Design
    loss: Loss
    options: Options
    grid: tuple[int, int, int]  # units are numbered over (data sets, replicas, outputs)
    pooled: bool  # all outputs of a problem use one support
    lam: float  # the price of an atom; 0 in a k fit

    rows: Tensor  # (units, 4): each unit's target, weight and offset row, and its data set
    targets: Tensor  # (., n)
    weights: Tensor  # (., n): each row sums to 1 over all ranks
    offsets: Tensor  # (., n) constants added to the logits, or (1, 0)
    floor: Tensor  # (units,): differences in value below this are rounding
    level: Tensor  # (units,): subtracted from the targets, to be added to the bias

    profile: Profile  # this and the next five have one row per row of `weights`
    ridge: Tensor  # (., p + 2): l2 on each normalised column, then the intercept and padding
    bends: Tensor  # (., p): each feature's curvature under a quadratic loss
    damping: Tensor  # (., p): what screening adds to the curvature; inf for features that cannot enter
    barrier: Tensor  # (., atoms): 0, or -inf for atoms that cannot enter
    fixed: Tensor  # (., F): the columns that are always in
    members: Tensor | None  # (atoms + 1, s) features of each group, or None without groups

    tol: float  # a refit ends when Newton predicts less than this relative gain
    margin: float  # the relative gain that counts as an improvement
    bar: Any  # the progress bar

    @property
    def span(self) -> int:
        """Columns per slot."""
        return 1 if self.members is None else self.members.shape[1]

    @property
    def lead(self) -> int:
        """The number of fixed columns."""
        return self.fixed.shape[1]

    @property
    def jitter(self) -> float:
        """The relative size of the rounding errors in a Gram matrix."""
        return 2e-6 if self.design.dtype == torch.float32 else 1e-13

    @property
    def exact(self) -> bool:
        """Whether the quadratic model is the objective itself."""
        return self.loss.quadratic and not self.options.nonnegative

    @property
    def noise(self) -> float:
        """The relative rounding error of a value."""
        return 8 * torch.finfo(self.design.dtype).eps

    @property
    def compiled(self) -> bool:
        """Whether a refit can run inside one Numba kernel, which cannot talk to other ranks."""
        return self.design.backend.compiled and self.design.ranks.alone and self.loss.code is not None

    def plain(self, state: State) -> bool:
        """Single outputs and single features: the case that has kernels of its own."""
        return state.units.shape[1] == 1 and self.members is None

    def columns(self, units: Tensor, atoms: Tensor, fixed: bool = True) -> Tensor:
        """The design's columns, (..., [F +] k s), for `atoms` (..., k) of `units` (...)."""
        weight_row = self.rows[units, WEIGHT]
        if self.members is not None or self.pooled:  # part of an atom may be constant for a unit
            atoms = atoms if self.members is None else self.members[atoms].flatten(-2)
            atoms = atoms.masked_fill(~self.profile.usable[weight_row[..., None], atoms], -1)
        return torch.cat([self.fixed[weight_row], atoms], -1) if fixed else atoms

    def table(self, kind: int, units: Tensor) -> Tensor:
        """The targets, weights or offsets of `units` (...), broadcastable to (..., n)."""
        values = (self.targets, self.weights, self.offsets)[kind]
        return values[0] if len(values) == 1 else values[self.rows[units, kind]]

    def logits(self, units: Tensor, columns: Tensor, w: Tensor) -> Tensor:
        """(P, C, n) from `columns` and `w` (P, C, K)."""
        design, w = self.design, w.flatten(0, 1)
        blocks = design.blocks(self.rows[units.flatten(), SOURCE], columns.flatten(0, 1))
        parts = [design.backend.sums.margins(block, index, w) for _, block, index in blocks]
        z = (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).unflatten(0, units.shape)
        return z.add_(self.table(OFFSET, units)) if self.offsets.shape[1] else z

    def losses(self, units: Tensor, z: Tensor) -> Tensor:
        """(P, C): the weighted loss at logits `z`, over this rank's rows."""
        terms = self.loss.value(z, self.table(TARGET, units)).mul_(self.table(WEIGHT, units))
        return wide_sum(terms, self.design.wide)

    def penalties(self, units: Tensor, columns: Tensor) -> Tensor:
        """The ridge on `columns` (..., K) of `units` (...)."""
        return self.ridge[self.rows[units, WEIGHT][..., None], columns]

    def count(self, state: State) -> Tensor:
        """(P,): the atoms that a problem pays for."""
        sizes = state.sizes()
        return sizes[:, 0] if self.pooled else sizes.sum(1)

    def total(self, state: State) -> Tensor:
        """(P,): the value with the l0 penalty."""
        return state.value + self.lam * self.count(state).to(state.value.dtype) if self.lam else state.value

    def threshold(self, state: State) -> Tensor:
        """(P,): the total that a new state must be under to count as better."""
        return self.total(state) - self.margin * state.value - 10 * self.floor[state.units[:, 0]]

    def resized(self, state: State, slots: int) -> State:
        """With `slots` slots. When there are fewer than before, the filled ones move to the front."""
        extra, span, lead = slots - state.slots, self.span, self.lead
        if extra > 0:
            atoms, w = F.pad(state.atoms, (0, extra), value=-1), F.pad(state.w, (0, extra * span))
        elif extra < 0:
            order = (state.atoms < 0).long().argsort(dim=2, stable=True)[..., :slots]
            inner = (order[..., None] * span + torch.arange(span, device=order.device)).flatten(2)
            atoms = state.atoms.gather(2, order)
            w = torch.cat([state.w[..., :lead], state.w.gather(2, lead + inner)], 2)
        else:
            return state
        return state._replace(atoms=atoms, w=w)

    def chunks(self, state: State, width: int = 0, trials: int = 1) -> list[slice]:
        """Runs of problems that fit in the workspace, with `width` candidates and `trials` refits each."""
        design, size = self.design, state.w.shape[2] + width * self.span
        per_row = 5 if self.compiled else 10 * trials
        per_row += 0 if design.caches_everything or not design.resident else size // 4
        unit = design.dtype.itemsize * (design.planned_rows * per_row + 8 * design.features * bool(width))
        unit += 8 * size * (6 * state.w.shape[2] + (4 * size if width else 0) + 4 * trials)
        return list(spans(state.problems, design.workspace // (unit * state.units.shape[1] + 1)))

    def apart(self, state: State) -> tuple[Task, State]:
        """Every output as a problem of its own. Under softmax the other classes become fixed offsets."""
        columns = self.columns(state.units, state.atoms)
        z, units = self.logits(state.units, columns, state.w), state.units.reshape(-1, 1)
        task = self
        if isinstance(self.loss, Multinomial):
            loss, offsets = self.loss.one_against_rest(z)
            task, units = self.with_offsets(units[:, 0], offsets.flatten(0, 1), loss)
            z += offsets
        value = self.design.ranks.sum(task.losses(units, z.flatten(0, 1)[:, None]))[:, 0]
        value += 0.5 * (self.penalties(state.units, columns) * state.w.square()).sum(2).flatten()
        return task, State(units, state.atoms.flatten(0, 1)[:, None], state.w.flatten(0, 1)[:, None], value)

    def with_offsets(self, units: Tensor, offsets: Tensor, loss: Loss) -> tuple[Task, Tensor]:
        """A task of single-output problems, each of `units` with its row of `offsets`, and their units."""
        numbers, rows = torch.arange(len(units), device=units.device), self.rows[units]
        rows[:, OFFSET] = numbers
        tol, margin = (min(mine, exact) for mine, exact in zip((self.tol, self.margin), _tolerances(loss)))
        task = replace(
            self, loss=loss, rows=rows, offsets=offsets, floor=self.floor[units], tol=tol, margin=margin
        )
        return task, numbers[:, None]

    def precise(self) -> Task:
        """With refits to the full precision of the data."""
        tol = 1e-10 if self.design.dtype == torch.float32 else 1e-14
        return replace(self, tol=tol, margin=min(self.margin, 2e-6))


def wide_sum(terms: Tensor, wide: torch.dtype) -> Tensor:
    """Sum over the last axis. torch adds pairwise, so the data's own type is accurate enough."""
    return terms.sum(-1).to(wide)


def _tolerances(loss: Loss) -> tuple[float, float]:
    """`tol` and `margin` during the search. A softmax refit is iterative and costly, so it is looser."""
    return (2e-3, 3e-4) if loss.coupled else (1e-5, 2e-6)


def _normalised_weights(weights: Tensor, design: Design) -> Tensor:
    weights = weights.to(design.wide)
    totals = design.ranks.sum(weights.sum(3, keepdim=True))
    if not (totals > 0).all():
        raise ValueError(
            "sample_weight (times class_weight) is zero on all rows of a problem or fold; "
            "give each at least one row with a positive weight"
        )
    weights = (weights / totals).to(design.dtype)
    return weights.expand(design.sets, -1, -1, -1).flatten(0, 2).contiguous()


def _unit_rows(data: Dataset, replicas: int, columns: int) -> tuple[tuple[int, int, int], Tensor]:
    sets, outputs, _ = data.targets.shape
    grid = (sets, replicas, max(outputs, columns))
    unit = torch.arange(grid[0] * grid[1] * grid[2], device=data.design.device)
    source, replica, output = unit // (replicas * grid[2]), unit // grid[2], unit % grid[2]
    rows = [source * outputs + output % outputs, replica * columns + output % columns, unit * 0, source]
    return grid, torch.stack(rows, 1)


def make_task(
    data: Dataset, weights: Tensor, options: Options, lam: float | None, bar: Any
) -> tuple[Task, State]:
    """The task and its empty, unfitted state. `weights` is (1 or sets, replicas, 1 or outputs, n)."""
    design, loss = data.design, options.make_loss()
    device, wide, p = design.device, design.wide, design.features
    with design.ranks.together():
        kept = kept_features(options.keep, p)
        members = group_members(options.groups, kept, p)
    grid, rows = _unit_rows(data, *weights.shape[1:3])
    weights = _normalised_weights(weights, design)
    source = torch.arange(len(weights), device=device) // (len(weights) // design.sets)
    profile = design.normalise(weights, source, options.fit_intercept)

    # Standardising a feature is the same as scaling its ridge, so folds can share one copy of X.
    scale = profile.variance if options.standardize else design.gain[source].to(wide).square()
    ridge = F.pad(F.pad(options.l2 * scale, (0, 1)), (0, 1), value=1.0)
    kept, free = kept.to(device), profile.usable.clone()
    free[:, kept] = False
    fixed = kept.expand(len(weights), -1).masked_fill(~profile.usable[:, kept], -1)
    fixed = F.pad(fixed, (1, 0), value=p) if options.fit_intercept else fixed
    bends = (profile.variance + (0 if options.fit_intercept else profile.mean.square())).to(design.dtype)
    damping = (ridge[:, :p] + 1e-30).to(design.dtype).masked_fill_(~free, torch.inf)
    if members is not None:
        members = members.to(device)
        free = F.pad(free, (0, 1))[:, members[:-1]].any(2)
    barrier = torch.zeros(free.shape, dtype=design.dtype, device=device).masked_fill_(~free, -torch.inf)

    # Regression targets are centred, so that a large offset costs no precision.
    targets = data.targets.flatten(0, 1)
    means = _means(targets, weights, rows, design)
    level, size = torch.zeros_like(means), torch.ones_like(means)
    if loss.targets == "real":
        if options.fit_intercept:
            middle = means.new_zeros(len(targets)).index_add_(0, rows[:, TARGET], means)
            middle = (middle * (len(targets) / len(rows))).to(design.dtype)
            targets, level = targets - middle[:, None], middle[rows[:, TARGET]].to(wide)
        size = _means(loss.value(torch.zeros_like(targets), targets), weights, rows, design)
    floor = size * (2e-12 if design.dtype == torch.float32 else 1e-20)

    # With a price per weight and a loss per output, a total budget is the same as one per output.
    separate = options.budget == "per_output" or (options.budget == "total" and lam is not None)
    outputs = 1 if separate and not loss.coupled else grid[2]
    task = Task(
        design, loss, options, grid, options.budget == "shared" and outputs > 1, lam or 0.0,
        rows, targets, weights, targets.new_zeros((1, 0)), floor, level,
        profile, ridge, bends, damping, barrier, fixed, members, *_tolerances(loss), bar,
    )  # fmt: skip
    units = torch.arange(len(rows), device=device).view(-1, outputs)
    w = means.new_zeros((*units.shape, task.lead))
    if options.fit_intercept:
        w[..., 0] = loss.link(means - level).view(units.shape)
    return task, State(units, units.new_zeros((*units.shape, 0)), w, means.new_zeros(len(units)))


def _means(values: Tensor, weights: Tensor, rows: Tensor, design: Design) -> Tensor:
    """(units,): the weighted mean of each unit's row of `values`, over all ranks."""
    parts = [
        wide_sum(values[rows[run, TARGET]] * weights[rows[run, WEIGHT]], design.wide)
        for run in spans(len(rows), design.workspace // (64 * design.planned_rows))
    ]
    return design.ranks.sum(torch.cat(parts))
