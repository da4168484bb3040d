"""Laying a data set and its options out as a `Task`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._data.design import Design
from .._data.intake import Dataset
from .._runtime import spans
from .options import Options, group_members, kept_features
from .state import State
from .task import TARGET, WEIGHT, Task, tolerances


def normalised_weights(weights: Tensor, design: Design) -> Tensor:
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
    weights = normalised_weights(weights, design)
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
    means = unit_means(targets, weights, rows, design)
    level, size = torch.zeros_like(means), torch.ones_like(means)
    if loss.targets == "real":
        if options.fit_intercept:
            middle = means.new_zeros(len(targets)).index_add_(0, rows[:, TARGET], means)
            middle = (middle * (len(targets) / len(rows))).to(design.dtype)
            targets, level = targets - middle[:, None], middle[rows[:, TARGET]].to(wide)
        size = unit_means(loss.value(torch.zeros_like(targets), targets), weights, rows, design)
    floor = size * (2e-12 if design.dtype == torch.float32 else 1e-20)

    # With a price per weight and a loss per output, a total budget is the same as one per output.
    separate = options.budget == "per_output" or (options.budget == "total" and lam is not None)
    outputs = 1 if separate and not loss.coupled else grid[2]
    task = Task(
        design, loss, options, grid, options.budget == "shared" and outputs > 1, lam is not None, lam or 0.0,
        rows, targets, weights, targets.new_zeros((1, 0)), floor, level,
        profile, ridge, bends, damping, barrier, fixed, members, *tolerances(loss), bar,
    )  # fmt: skip
    units = torch.arange(len(rows), device=device).view(-1, outputs)
    w = means.new_zeros((*units.shape, task.lead))
    if options.fit_intercept:
        w[..., 0] = loss.link(means - level).view(units.shape)
    return task, State(units, units.new_zeros((*units.shape, 0)), w, means.new_zeros(len(units)))


def unit_means(values: Tensor, weights: Tensor, rows: Tensor, design: Design) -> Tensor:
    """(units,): the weighted mean of each unit's row of `values`, over all ranks."""
    parts = [
        (values[rows[run, TARGET]] * weights[rows[run, WEIGHT]]).sum(1).to(design.wide)
        for run in spans(len(rows), design.workspace // (64 * design.planned_rows))
    ]
    return design.ranks.sum(torch.cat(parts))
