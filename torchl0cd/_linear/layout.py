"""Laying a data set and its options out as a `Task`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._data.design import Design
from .._data.intake import Dataset
from .._data.table import Table, target_table, weight_table
from .._losses import CLASSIFICATION, Loss
from .options import Options, group_members, kept_features
from .state import State
from .task import ROUNDING, SOURCE, TARGET, WEIGHT, Task, tolerances


def _unit_rows(data: Dataset, replicas: int, columns: int) -> tuple[tuple[int, int, int], Tensor]:
    sets, outputs, _ = data.targets.shape
    grid = (sets, replicas, max(outputs, columns))
    rows = np.zeros((math.prod(grid), 4), np.int64)
    problem, output = np.divmod(np.arange(len(rows)), grid[2])
    rows[:, SOURCE] = source = problem // replicas
    rows[:, TARGET], rows[:, WEIGHT] = (
        source * outputs + output % outputs,
        problem * columns + output % columns,
    )
    return grid, torch.from_numpy(rows).to(data.design.device)


def _targets(
    data: Dataset, weights: Table, rows: Tensor, loss: Loss, centred: bool
) -> tuple[Table, Tensor, Tensor, Tensor]:
    """The targets, and for each unit their mean, the `level` taken off them, and the `floor` of a value."""
    design = data.design
    targets = target_table(data.targets, design, labels=loss.name in CLASSIFICATION)
    means = unit_means(lambda y: y, targets, weights, rows, design)
    level, size = torch.zeros_like(means), torch.ones_like(means)
    if loss.targets == "real":
        if centred:  # so that a large offset costs no precision
            shift = means.new_zeros(len(targets)).index_add_(0, rows[:, TARGET], means)
            shift = (shift * (len(targets) / len(rows))).to(design.dtype)
            targets, level = (
                target_table(data.targets, design, False, shift),
                shift[rows[:, TARGET]].to(means.dtype),
            )
        size = unit_means(lambda y: loss.value(torch.zeros_like(y), y), targets, weights, rows, design)
    return targets, means, level, size * ROUNDING[design.dtype].floor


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
    table = weight_table(weights, design)
    profile = design.normalise(table.runs(), len(table), options.fit_intercept)

    # Standardising a feature is the same as scaling its ridge, so folds can share one copy of X.
    scale = (
        profile.variance
        if options.standardize
        else design.gain.to(wide).square().repeat_interleave(len(table) // design.sets, 0)
    )
    ridge, free = scale.new_zeros((len(table), p + 2)), profile.usable
    ridge[:, :p], ridge[:, -1] = options.l2 * scale, 1.0
    fixed = rows.new_full((len(table), int(options.fit_intercept)), p)
    if len(kept):
        kept = kept.to(device)
        fixed = torch.cat([fixed, kept.expand(len(table), -1).masked_fill(~free[:, kept], -1)], 1)
        free = free.index_fill(1, kept, False)
    bends = profile.variance if options.fit_intercept else profile.variance + profile.mean.square()
    damping = (ridge[:, :p] + 1e-30).to(design.dtype).masked_fill_(~free, torch.inf)
    if members is not None:
        members = members.to(device)
        free = F.pad(free, (0, 1))[:, members[:-1]].any(2)
    barrier = torch.zeros(free.shape, dtype=design.dtype, device=device).masked_fill_(~free, -torch.inf)

    targets, means, level, floor = _targets(data, table, rows, loss, options.fit_intercept)

    # With a price per weight and a loss per output, a total budget is the same as one per output.
    separate = options.budget == "per_output" or (options.budget == "total" and lam is not None)
    outputs = 1 if separate and not loss.coupled else grid[2]
    task = Task(
        design, loss, options, grid, options.budget == "shared" and outputs > 1, lam is not None, lam or 0.0,
        rows, targets, table, damping.new_zeros((1, 0)), floor, level,
        profile, ridge, bends.to(design.dtype), damping, barrier, fixed, members, *tolerances(loss), bar,
    )  # fmt: skip
    units = torch.arange(len(rows), device=device).view(-1, outputs)
    w = means.new_zeros((*units.shape, task.lead))
    if options.fit_intercept:
        w[..., 0] = loss.link(means - level).view(units.shape)
    return task, State(units, units.new_zeros((*units.shape, 0)), w, means.new_zeros(len(units)))


def unit_means(
    function: Callable[[Tensor], Tensor], targets: Table, weights: Table, rows: Tensor, design: Design
) -> Tensor:
    """(units,): the weighted mean of a `function` of each unit's targets, over all ranks."""
    out = torch.empty(len(rows), dtype=design.wide, device=design.device)
    for run in design.row_runs(
        len(rows)
    ):  # into one tensor: small pieces kept between large ones pin the heap
        out[run] = (function(targets.take(rows[run, TARGET])) * weights.take(rows[run, WEIGHT])).sum(-1)
    return design.ranks.sum(out)
