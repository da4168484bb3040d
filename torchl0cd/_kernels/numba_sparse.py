"""Screening over the non-zeros of X alone, compiled for the CPU."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy import uintp as ix
from torch import Tensor

from .cpu import arrays, empty, kernel, spread


class Nonzeros(NamedTuple):
    """A matrix by column."""

    starts: Array  # (features + 1,): where each column begins in the other two
    rows: Array
    values: Array  # float64, since centring comes after the sums


@kernel
def _count(X: Array, counts: Array, lo: int, hi: int) -> None:
    for i in range(len(X)):
        for j in range(ix(lo), ix(hi)):
            counts[j] += X[ix(i), j] != 0


@kernel
def _fill(X: Array, ends: Array, rows: Array, values: Array, lo: int, hi: int) -> None:
    """A test of each entry would often be mispredicted. This lists the busy runs of 8, then their entries."""
    flags = np.zeros((hi - lo + 7) // 8 * 8, np.uint8)
    runs, busy, found = flags.view(np.uint64), np.empty(len(flags), np.int64), np.empty(len(flags), np.int64)
    for i in range(len(X)):
        row, busy_runs, count = X[i, lo:hi], 0, 0
        for j in range(len(row)):
            flags[j] = row[j] != 0
        for run in range(len(runs)):
            busy[ix(busy_runs)] = 8 * run
            busy_runs += runs[run] != 0
        for first in busy[:busy_runs]:
            for j in range(8):
                found[ix(count)] = first + j
                count += flags[ix(first + j)] != 0
        for j in found[:count]:
            rows[ends[lo + j]], values[ends[lo + j]] = i, row[j]
            ends[lo + j] += 1


def nonzeros(X: Tensor, share: float) -> Nonzeros | None:
    """Those of a dense X (rows, features), or None if they are more than a `share` of its entries."""
    (x,), p = arrays(X), X.shape[1]
    sample = x[:: 1 + len(x) // 16]
    if np.count_nonzero(sample) > 2 * share * sample.size:
        return None
    starts = np.zeros(p + 1, np.int64)
    spread(lambda lo, hi: _count(x, starts[1:], lo, hi), p, x.size, pieces=1)
    if (count := starts.cumsum(out=starts)[-1]) > share * x.size:
        return None
    found, ends = Nonzeros(starts, np.empty(count, np.int64), np.empty(count)), starts[:-1].copy()
    spread(lambda lo, hi: _fill(x, ends, found.rows, found.values, lo, hi), p, x.size, pieces=1)
    return found


@kernel
def _screen(
    starts: Array, rows: Array, values: Array, center: Array, gain: Array, r: Array, h: Array, out: Array,
    lo: int, hi: int,
) -> None:  # fmt: skip
    for u in range(len(r)):
        slopes, bends, tilt, mass = r[u], h[u], 0.0, 0.0
        for i in range(len(slopes)):
            tilt += slopes[i]
            mass += bends[i]
        for j in range(ix(lo), ix(hi)):
            slope = first = second = 0.0
            for entry in range(ix(starts[j]), ix(starts[j + 1])):
                row, x = ix(rows[entry]), values[entry]
                slope += slopes[row] * x
                first += bends[row] * x
                second += bends[row] * x * x
            middle, scale = np.float64(center[j]), np.float64(gain[j])
            out[0, u, j] = (slope - tilt * middle) * scale
            if len(out) > 1:
                out[1, u, j] = (first - mass * middle) * scale
                out[2, u, j] = (second - middle * (2 * first - mass * middle)) * scale * scale


def screen(X: Nonzeros, center: Tensor, gain: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
    """`torch_sums.screen` for one data set."""
    p = center.shape[1]
    out = empty((1 if h is None else 3, len(r), p), r.dtype)
    args = (*X, *arrays(center[0], gain[0], r, r if h is None else h, out))
    spread(lambda lo, hi: _screen(*args, lo, hi), p, 20 * len(r) * (len(X.rows) + 5 * p), pieces=2)
    return out
