"""Targets and sample weights, as rows of n numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._runtime import spans
from .design import Design

#: (values (r, n), their row numbers (r,)) -> the values to use.
Convert = Callable[[Tensor, Tensor], Tensor]


class Table:
    """The rows of `raw` (..., n), converted and in the working type.

    A small table is converted once. A large one stays in the caller's memory and is converted a chunk of
    problems at a time, so that memory does not grow with the batch.
    """

    def __init__(self, raw: Tensor, design: Design, convert: Convert = lambda values, _: values) -> None:
        self._raw, self._design, self._convert = raw, design, convert
        self._whole: Tensor | None = None
        allowance = max(design.workspace // 4, min(design.workspace, design.dense_bytes // 2))
        if len(self) == 1 or len(self) * design.planned_rows * design.dtype.itemsize <= allowance:
            parts = [values for _, values in self.runs()]
            self._whole = parts[0] if len(parts) == 1 else torch.cat(parts)

    def __len__(self) -> int:
        return self._raw.shape[:-1].numel()

    def _make(self, rows: Tensor) -> Tensor:
        if len(self) == 1:
            values = self._raw.flatten(0, -2).expand(len(rows), -1)
        else:
            index: list[Tensor] = []
            rest = rows
            for size in reversed(self._raw.shape[:-1]):
                index.insert(0, rest % size)
                rest = rest // size
            values = self._raw[tuple(index)]
        return self._convert(values, rows).to(self._design.dtype).contiguous()

    def take(self, rows: Tensor) -> Tensor:
        """The `rows` (...), broadcastable to (..., n). The result must not be written to."""
        if self._whole is None:
            return self._make(rows.flatten()).unflatten(0, rows.shape)
        return self._whole[0] if len(self._whole) == 1 else self._whole[rows]

    def holding(self, rows: Array) -> tuple[Array, Array]:
        """For CPU kernels: a matrix that holds `rows` (r,), and their places in it."""
        if self._whole is None:
            return self._make(torch.from_numpy(rows)).numpy(), np.arange(len(rows))
        return self._whole.numpy(), rows

    def runs(self) -> Iterator[tuple[slice, Tensor]]:
        """All rows, a few at a time."""
        for run in self._design.row_runs(len(self)):
            rows = torch.arange(run.start, run.stop, device=self._design.device)
            yield run, self._make(rows) if self._whole is None else self._whole[run]


def target_table(targets: Tensor, design: Design, labels: bool, shift: Tensor | None = None) -> Table:
    """Labels become 0/1. Real targets lose their `shift`, one number for each row."""
    if shift is not None:
        return Table(targets, design, lambda values, rows: values.to(design.dtype) - shift[rows, None])
    return Table(targets, design, lambda values, _: values > 0) if labels else Table(targets, design)


def weight_table(weights: Tensor, design: Design) -> Table:
    """Rows that sum to 1 over all ranks, for each data set, from `weights` (1 or sets, ..., n)."""
    weights = weights.expand(design.sets, *weights.shape[1:])
    step = design.workspace // (64 * max(1, weights.shape[:-1].numel()))
    totals = torch.zeros(weights.shape[:-1], dtype=design.wide, device=design.device)
    for rows in spans(design.rows, step):
        totals += weights[..., rows].sum(-1, dtype=design.wide)
    totals = design.ranks.sum(totals).flatten()
    if not (totals > 0).all():
        raise ValueError(
            "sample_weight (times class_weight) is zero on all rows of a problem or fold; "
            "give each at least one row with a positive weight"
        )
    return Table(weights, design, lambda values, rows: values.to(design.wide) / totals[rows, None])
