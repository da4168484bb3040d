"""Targets and sample weights, as rows of n numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .._runtime import spans
from .design import Design

#: (values (r, n), an index of their r rows) -> the values to use.
Convert = Callable[[Tensor, Tensor | slice], Tensor]


class Table:
    """The rows of `raw` (..., n), converted and in the working type.

    A small table is converted once. A large one stays in the caller's memory and is converted a chunk of
    problems at a time, so that memory does not grow with the batch.
    """

    def __init__(self, raw: Tensor, design: Design, convert: Convert = lambda values, _: values) -> None:
        self._raw, self._design, self._convert = raw, design, convert
        self._whole: Tensor | None = None
        allowance = max(design.workspace // 4, min(design.workspace, design.dense_bytes // 2))
        if next(design.row_runs(len(self))).stop == len(self):
            self._whole = self._converted(raw.flatten(0, -2), slice(None))
        elif len(self) * design.planned_rows * design.dtype.itemsize <= allowance:
            self._whole = torch.cat([values for _, values in self.runs()])

    def __len__(self) -> int:
        return self._raw.shape[:-1].numel()

    def _converted(self, values: Tensor, rows: Tensor | slice) -> Tensor:
        return self._convert(values, rows).to(self._design.dtype).contiguous()

    def _make(self, rows: Tensor) -> Tensor:
        index: list[Tensor] = []
        rest = rows
        for size in reversed(self._raw.shape[:-1]):
            index.insert(0, rest % size)
            rest = rest // size
        return self._converted(self._raw[tuple(index)], rows)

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
            if self._whole is None:
                yield run, self._make(torch.arange(run.start, run.stop, device=self._design.device))
            else:
                yield run, self._whole[run]


def target_table(targets: Tensor, design: Design, labels: bool, shift: Tensor | None = None) -> Table:
    """Labels become 0/1. Real targets lose their `shift`, one number for each row."""
    if shift is not None:
        return Table(targets, design, lambda values, rows: values.to(design.dtype) - shift[rows, None])
    return Table(targets, design, lambda values, _: values > 0) if labels else Table(targets, design)


def weight_table(weights: Tensor, design: Design) -> Table:
    """Rows that sum to 1 over all ranks, for each data set, from `weights` (1 or sets, ..., n)."""
    weights = weights.expand(design.sets, *weights.shape[1:])
    step = design.workspace // (64 * max(1, weights.shape[:-1].numel()))
    parts = (weights[..., rows].sum(-1, dtype=design.wide) for rows in spans(max(1, design.rows), step))
    totals = design.ranks.sum(functools.reduce(Tensor.add_, parts)).flatten()
    if not float(totals.min()) > 0:
        raise ValueError(
            "sample_weight (times class_weight) is zero on all rows of a problem or fold; "
            "give each at least one row with a positive weight"
        )
    return Table(weights, design, lambda values, rows: values.to(design.wide) / totals[rows, None])
