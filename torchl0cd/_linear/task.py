"""A batch of linear problems, laid out as tables with one row per unit (one output of one problem)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn import functional as F

from .._data.design import Design, Profile
from .._data.table import Table
from .._losses import Loss
from .._runtime import spans
from .options import Options
from .state import State

#: Columns of `Task.rows`.
TARGET, WEIGHT, OFFSET, SOURCE = range(4)


class Rounding(NamedTuple):
    """Relative sizes that follow from the working type."""

    noise: float  # of the rounding error of a value
    jitter: float  # of the rounding errors in a Gram matrix
    floor: float  # of a value that counts as zero, against the size of the targets
    tol: float  # of the gain at which the last refit ends


ROUNDING = {
    torch.float32: Rounding(8 * torch.finfo(torch.float32).eps, 2e-6, 2e-12, 1e-10),
    torch.float64: Rounding(8 * torch.finfo(torch.float64).eps, 1e-13, 1e-20, 1e-14),
}


@dataclass(frozen=True)
class Task:
    design: Design
    loss: Loss
    options: Options
    grid: tuple[int, int, int]  # units are numbered over (data sets, replicas, outputs)
    pooled: bool  # all outputs of a problem use one support
    priced: bool  # a lam fit, not a k fit
    lam: float  # the price of an atom; 0 in a k fit

    rows: Tensor  # (units, 4): each unit's target, weight and offset row, and its data set
    targets: Table
    weights: Table  # each row sums to 1 over all ranks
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
    shortlist: Tensor | None = None  # (units, p): if given, no other feature is a candidate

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
        return ROUNDING[self.design.dtype].jitter

    @property
    def exact(self) -> bool:
        """Whether the quadratic model is the objective itself."""
        return self.loss.quadratic and not self.options.nonnegative

    @property
    def noise(self) -> float:
        return ROUNDING[self.design.dtype].noise

    @property
    def compiled(self) -> bool:
        """Whether a refit can run inside one Numba kernel, which cannot talk to other ranks."""
        return self.design.backend.compiled and self.design.ranks.alone and self.loss.code is not None

    @property
    def backend(self) -> str:
        """The kernels that run. Triton has only the sweep, which only `lam` fits of single features use."""
        name, sweeps = self.design.backend.name, self.priced and self.members is None and not self.pooled
        return "torch" if name == "triton" and not sweeps else name

    def plain(self, state: State) -> bool:
        """Single outputs and single features: the case that has kernels of its own."""
        return state.units.shape[1] == 1 and self.members is None

    def several(self, state: State) -> bool:
        """Whether a problem has more than one support."""
        return state.units.shape[1] > 1 and not self.pooled

    def columns(self, units: Tensor, atoms: Tensor, fixed: bool = True) -> Tensor:
        """The design's columns, (..., [F +] k s), for `atoms` (..., k) of `units` (...)."""
        weight_row = self.rows[units, WEIGHT]
        if self.members is not None or self.pooled:  # part of an atom may be constant for a unit
            atoms = atoms if self.members is None else self.members[atoms].flatten(-2)
            atoms = atoms.masked_fill(~self.profile.usable[weight_row[..., None], atoms], -1)
        return torch.cat([self.fixed[weight_row], atoms], -1) if fixed else atoms

    def table(self, kind: int, units: Tensor) -> Tensor:
        """The targets, weights or offsets of `units` (...), broadcastable to (..., n)."""
        if kind == WEIGHT and self.loss.coupled and units.ndim == 2:  # the classes share their weights
            units = units[:, :1]
        rows = self.rows[units, kind]
        return self.offsets[rows] if kind == OFFSET else (self.targets, self.weights)[kind].take(rows)

    def tables(self, units: Array) -> tuple[Array, ...]:
        """For kernels: matrices of targets, weights and offsets, and where `units` (P,) are in them.

        The last is (P, 4): a row of each matrix, then the row of the tables that have one per feature.
        """
        rows = self.rows.numpy()[units]
        rows[:, 3] = rows[:, WEIGHT]
        targets, rows[:, TARGET] = self.targets.holding(rows[:, TARGET])
        weights, rows[:, WEIGHT] = self.weights.holding(rows[:, WEIGHT])
        return targets, weights, self.offsets.contiguous().numpy(), rows

    def logits(self, units: Tensor, columns: Tensor, w: Tensor) -> Tensor:
        """(P, C, n) from `columns` and `w` (P, C, K)."""
        design, w = self.design, w.flatten(0, 1)
        blocks = design.blocks(self.rows[units.flatten(), SOURCE], columns.flatten(0, 1))
        parts = [design.backend.sums.margins(block, index, w) for _, block, index in blocks]
        z = (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).unflatten(0, units.shape)
        return z.add_(self.table(OFFSET, units)) if self.offsets.shape[1] else z

    def losses(self, units: Tensor, z: Tensor) -> Tensor:
        """(P, C): the weighted loss at logits `z`."""
        terms = self.loss.value(z, self.table(TARGET, units)).mul_(self.table(WEIGHT, units))
        return self.design.ranks.sum(terms.sum(2).to(self.design.wide))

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

    def aligned(self, *states: State) -> list[State]:
        """With the same number of slots."""
        slots = max(state.slots for state in states)
        return [self.resized(state, slots) for state in states]

    def trimmed(self, state: State, spare: int = 0) -> State:
        """With `spare` more slots than the largest support fills."""
        return self.resized(state, int(state.sizes().max()) + spare)

    def put(self, state: State, which: Tensor, part: State) -> State:
        """`state` with the problems `which`, in rising order, replaced."""
        if len(which) == state.problems:
            return part
        return State(*(old.index_copy(0, which, new) for old, new in zip(*self.aligned(state, part))))

    def better(self, new: State, old: State) -> State:
        """For each problem `new` if it is an improvement, and otherwise `old`."""
        new, old = self.aligned(new, old)
        return new.where(self.total(new) < self.threshold(old), old)

    def chunks(self, state: State, width: int = 0, trials: int = 1) -> list[slice]:
        """Runs of problems that fit in the workspace, with `width` candidates and `trials` refits each."""
        design, size = self.design, state.w.shape[2] + width * self.span
        per_row = 8 if self.compiled else 10 * trials
        per_row += 0 if design.cache.roomy or not design.resident else size // 2
        unit = design.dtype.itemsize * (design.planned_rows * per_row + 8 * design.features * bool(width))
        unit += 8 * size * (6 * state.w.shape[2] + (4 * size if width else 0) + 4 * trials)
        return list(spans(state.problems, design.budget // (unit * state.units.shape[1] + 1)))

    def with_offsets(self, units: Tensor, offsets: Tensor, which: Tensor, loss: Loss) -> tuple[Task, Tensor]:
        """A task of single-output problems, one for each of `units`, with `offsets[which]`."""
        rows = self.rows[units]
        rows[:, OFFSET] = which
        tol, margin = (min(mine, exact) for mine, exact in zip((self.tol, self.margin), tolerances(loss)))
        task = replace(
            self, loss=loss, rows=rows, offsets=offsets, floor=self.floor[units], tol=tol, margin=margin
        )
        return task, torch.arange(len(units), device=units.device)[:, None]

    def precise(self) -> Task:
        """With refits to the full precision of the data."""
        return replace(self, tol=ROUNDING[self.design.dtype].tol, margin=min(self.margin, 2e-6))


def tolerances(loss: Loss) -> tuple[float, float]:
    """`tol` and `margin` during the search. A softmax refit is iterative and costly, so it is looser."""
    return (2e-3, 3e-4) if loss.coupled else (1e-5, 2e-6)
