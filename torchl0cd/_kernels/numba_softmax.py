"""`torch_sums.softmax` and `softmax_product`, each fused into one pass with no temporary of full size."""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from .cpu import arrays, helper, kernel, spread, zeros
from .numba_math import add_columns, add_dots, decay, without_padding

#: Rows per run, and per part. Parts are summed in order, so the result does not depend on the threads.
_RUN, _PART = 512, 1024


@helper
def _gradient_rows(z: Array, y: Array, weight: Array, p: Array, at: int, work: Array) -> float:
    """Turn logits `z` (C, run) into weighted derivatives, fill `p[:, at:]`, and return the loss."""
    real, size = z.dtype.type, len(weight)
    top, own, wrong, share = work[0, :size], work[1, :size], work[2, :size], work[3, :size]
    top[:], own[:], wrong[:] = -np.inf, 0, 0
    for c in range(len(z)):
        for i in range(size):
            top[i] = max(top[i], z[c, i])
    for c in range(len(z)):
        row, hot = z[c], y[c, at : at + size]
        for i in range(size):
            gap = top[i] - row[i]
            row[i] = decay(gap)[0]
            own[i] += hot[i] * gap
            wrong[i] += (real(1) - hot[i]) * row[i]
    value = 0.0
    for i in range(size):
        right = np.exp(-np.float64(own[i]))
        share[i] = 1 / (right + wrong[i])
        value += weight[i] * (np.log1p(wrong[i]) if own[i] == 0 else own[i] + np.log(right + wrong[i]))
    for c in range(len(z)):
        row, hot, out = z[c], y[c, at : at + size], p[c, at : at + size]
        for i in range(size):
            out[i] = row[i] * share[i]
            row[i] = weight[i] * share[i] * (-wrong[i] if hot[i] else row[i])
    return value


@helper
def _product_rows(z: Array, weight: Array, p: Array, at: int, mean: Array) -> None:
    """Multiply changes of the logits `z` (C, run) by each row's weighted Hessian."""
    size = len(weight)
    mean[:] = 0
    for c in range(len(z)):
        row, own = z[c], p[c, at : at + size]
        for i in range(size):
            mean[i] += own[i] * row[i]
    for c in range(len(z)):
        row, own = z[c], p[c, at : at + size]
        for i in range(size):
            row[i] = weight[i] * own[i] * (row[i] - mean[i])


@kernel
def _softmax(
    block: Array, index: Array, w: Array, y: Array, weights: Array, p: Array, out: Array, values: Array,
    start: int, product: bool, lo: int, hi: int,
) -> None:  # fmt: skip
    (_, classes, slots), parts = index.shape, out.shape[1]
    z, work = np.empty((classes, _RUN), block.dtype), np.empty((4, _RUN), block.dtype)
    columns, sizes = np.empty((classes, slots), np.int64), np.empty(classes, np.int64)
    places, own, sums = (
        np.empty((classes, slots), np.int64),
        np.empty((classes, slots)),
        np.empty((classes, slots)),
    )
    for job in range(lo, hi):
        b, part = job // parts, job % parts
        for c in range(classes):
            entries, where = without_padding(index[b, c])
            sizes[c] = len(where)
            for a, place in enumerate(where):
                columns[c, a], places[c, a], own[c, a], sums[c, a] = entries[a], place, w[b, c, place], 0.0
        for top in range(part * _PART, min((part + 1) * _PART, block.shape[1]), _RUN):
            size = min(_RUN, block.shape[1] - top)
            weight = weights[b % len(weights), start + top : start + top + size]
            for c in range(classes):
                z[c] = 0
                add_columns(block, columns[c, : sizes[c]], own[c], top, z[c, :size])
            if product:
                _product_rows(z, weight, p[b], start + top, work[0])
            else:
                values[b, part] += _gradient_rows(z, y[b], weight, p[b], start + top, work)
            for c in range(classes):
                add_dots(block, columns[c, : sizes[c]], z[c, :size], top, sums[c])
        for c in range(classes):
            for a in range(sizes[c]):
                out[b, part, c, places[c, a]] = sums[c, a]


def _run(
    block: Tensor, index: Tensor, w: Tensor, y: Tensor, weight: Tensor, p: Tensor, start: int
) -> list[Tensor]:
    shape = (len(index), -(-block.shape[1] // _PART))
    out, values = zeros(*shape, *index.shape[1:]), zeros(*shape)
    args = arrays(block, index, w, y, weight, p, out, values)
    work = block.shape[1] * index.shape[:2].numel() * (20 + 6 * index.shape[2])
    spread(lambda lo, hi: _softmax(*args, start, y is p, lo, hi), values.numel(), work)
    return [values.sum(1), out.sum(1)]


def softmax(
    block: Tensor, index: Tensor, w: Tensor, y: Tensor, weight: Tensor, p: Tensor, start: int
) -> list[Tensor]:
    return _run(block, index, w, y, weight, p, start)


def softmax_product(block: Tensor, index: Tensor, v: Tensor, weight: Tensor, p: Tensor, start: int) -> Tensor:
    return _run(block, index, v, p, weight, p, start)[1]
