"""The functions of `torch_sums`, compiled for the CPU. They work on the tensors' own memory."""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from numpy import uintp as ix
from torch import Tensor

from .cpu import arrays, empty, helper, kernel, leaf, spread, zeros
from .numba_math import RUN, add_columns, add_dots, add_gram, without_padding
from .numba_softmax import softmax, softmax_product
from .numba_standardise import standardise

__all__ = [
    "empty",
    "gather",
    "gram",
    "margins",
    "moments",
    "screen",
    "softmax",
    "softmax_product",
    "standardise",
]

#: Features per tile and entries per tile of X, so that every unit finds the tile in cache.
_TILE, _TILE_ENTRIES = 2048, 1 << 16


@kernel
def _moments(X: Array, shift: Array, weights: Array, source: Array, out: Array, lo: int, hi: int) -> None:
    last = X.shape[1] - 1
    for u in range(len(source)):
        x, base = X[source[u]], shift[source[u], lo:hi]
        first, second, extent = out[0, u, lo:hi], out[1, u, lo:hi], out[2, u, lo:hi]
        for i in range(0, last + 1, 2):
            row0, row1 = x[i, lo:hi], x[min(i + 1, last), lo:hi]
            w0, w1 = np.float64(weights[u, i]), np.float64(weights[u, i + 1]) if i < last else 0.0
            for j in range(len(base)):
                d0, d1 = row0[j] - base[j], row1[j] - base[j]
                first[j] += w0 * d0 + w1 * d1
                second[j] += w0 * d0 * d0 + w1 * d1 * d1
                extent[j] = max(extent[j], max(abs(d0), abs(d1)))


def moments(X: Tensor, shift: Tensor, weights: Tensor, source: Tensor) -> Tensor:
    out = zeros(3, len(source), X.shape[2])
    args = arrays(X, shift, weights, source, out)
    spread(lambda lo, hi: _moments(*args, lo, hi), X.shape[2], out.numel() * X.shape[1], pieces=1)
    return out


@leaf
def _screen_rows(
    x: Array, rows: Array, count: int, r: Array, h: Array, gain: Array, base: Array, lo: int, out: Array
) -> None:
    """Add `rows[:count]` to `out` (3, width), four rows for each trip through the sums."""
    zero, first = x.dtype.type(0), ix(lo)
    for at in range(0, count, 4):
        left = count - at
        i0, i1 = ix(rows[at]), ix(rows[at + min(1, left - 1)])
        i2, i3 = ix(rows[at + min(2, left - 1)]), ix(rows[at + min(3, left - 1)])
        r0, r1 = r[i0], r[i1] if left > 1 else zero
        r2, r3 = r[i2] if left > 2 else zero, r[i3] if left > 3 else zero
        h0, h1 = h[i0], h[i1] if left > 1 else zero
        h2, h3 = h[i2] if left > 2 else zero, h[i3] if left > 3 else zero
        for j in range(ix(len(gain))):
            c = first + j
            x0, x1 = x[i0, c] * gain[j] + base[j], x[i1, c] * gain[j] + base[j]
            x2, x3 = x[i2, c] * gain[j] + base[j], x[i3, c] * gain[j] + base[j]
            m0, m1, m2, m3 = h0 * x0, h1 * x1, h2 * x2, h3 * x3
            out[0, j] += r0 * x0 + r1 * x1 + r2 * x2 + r3 * x3
            out[1, j] += m0 + m1 + m2 + m3
            out[2, j] += m0 * x0 + m1 * x1 + m2 * x2 + m3 * x3


@leaf
def _slope_rows(x: Array, top: int, bottom: int, r: Array, lo: int, out: Array) -> None:
    """Add r[:, top:bottom] @ x[top:bottom, lo:] to `out` (units, 1, width), in tiles of four by four."""
    first, tiled, even = ix(lo), len(r) - len(r) % 4, bottom - (bottom - top) % 4
    for i in range(ix(top), ix(even), ix(4)):
        i1, i2, i3 = ix(i + 1), ix(i + 2), ix(i + 3)
        for u in range(0, tiled, 4):
            a0, a1, a2, a3 = r[u, i], r[u, i1], r[u, i2], r[u, i3]
            b0, b1, b2, b3 = r[u + 1, i], r[u + 1, i1], r[u + 1, i2], r[u + 1, i3]
            c0, c1, c2, c3 = r[u + 2, i], r[u + 2, i1], r[u + 2, i2], r[u + 2, i3]
            d0, d1, d2, d3 = r[u + 3, i], r[u + 3, i1], r[u + 3, i2], r[u + 3, i3]
            for j in range(ix(out.shape[2])):
                x0, x1, x2, x3 = x[i, first + j], x[i1, first + j], x[i2, first + j], x[i3, first + j]
                out[ix(u), 0, j] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                out[ix(u + 1), 0, j] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                out[ix(u + 2), 0, j] += c0 * x0 + c1 * x1 + c2 * x2 + c3 * x3
                out[ix(u + 3), 0, j] += d0 * x0 + d1 * x1 + d2 * x2 + d3 * x3
        for u in range(tiled, len(r)):
            a0, a1, a2, a3 = r[u, i], r[u, i1], r[u, i2], r[u, i3]
            for j in range(ix(out.shape[2])):
                x0, x1, x2, x3 = x[i, first + j], x[i1, first + j], x[i2, first + j], x[i3, first + j]
                out[ix(u), 0, j] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
    for row in range(even, bottom):
        for u in range(len(r)):
            for j in range(ix(out.shape[2])):
                out[ix(u), 0, j] += r[u, row] * x[ix(row), first + j]


@kernel
def screen_units(
    X: Array, center: Array, gain: Array, source: Array, r: Array, h: Array, out: Array,
    first: int, stop: int, lo: int, hi: int,
) -> None:  # fmt: skip
    n, kinds = X.shape[1], len(out)
    while first < stop:
        own, end = source[first], first + 1
        while end < min(stop, first + 64) and source[end] == own:
            end += 1
        for left in range(lo, hi, _TILE):
            width = min(_TILE, hi - left)
            scale, base = gain[own, left : left + width], np.empty(width, X.dtype)
            for j in range(width):
                base[j] = -center[own, left + j] * scale[j]
            sums = np.zeros((end - first, kinds, width), X.dtype)
            height = _TILE_ENTRIES // width
            rows = np.empty(height, np.int64)
            for top in range(0, n, height):
                bottom = min(top + height, n)
                if kinds == 1:
                    for u in range(first, end, 4):
                        _slope_rows(X[own], top, bottom, r[u : min(u + 4, end)], left, sums[u - first :])
                    continue
                for u in range(first, end):
                    count = 0
                    for i in range(top, bottom):  # rows that add nothing are not read
                        rows[count] = i
                        count += (r[u, i] != 0) | (h[u, i] != 0)
                    _screen_rows(X[own], rows, count, r[u], h[u], scale, base, left, sums[u - first])
            for u in range(first, end):
                total = 0.0
                for i in range(n if kinds == 1 else 0):
                    total += r[u, i]
                for kind in range(kinds):
                    for j in range(ix(width)):
                        value = sums[u - first, kind, j]
                        out[kind, u, ix(left) + j] = (
                            value * scale[j] + total * base[j] if kinds == 1 else value
                        )
        first = end


def screen(X: Tensor, center: Tensor, gain: Tensor, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
    units, p = len(source), X.shape[2]
    out = empty((1 if h is None else 3, units, p), X.dtype)
    args = arrays(X, center, gain, source, r, r if h is None else h, out)
    work = out.numel() * X.shape[1]
    if len(X) == 1 and p > 64 * units:
        spread(lambda lo, hi: screen_units(*args, 0, units, lo, hi), p, work, pieces=1)
    else:
        spread(lambda lo, hi: screen_units(*args, lo, hi, 0, p), units, work, pieces=2)
    return out


@kernel
def _gather(
    X: Array, center: Array, gain: Array, ids: Array, out: Array, slots: Array, start: int, lo: int, hi: int
) -> None:
    last, p, first = len(ids) - 1, X.shape[2], ix(start)
    for top in range(lo, hi, 256):
        for a in range(0, last + 1, 4):  # neighbours share a cache line of X
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            s0, s1, s2, s3 = ix(ids[a] // p), ix(ids[b] // p), ix(ids[c] // p), ix(ids[d] // p)
            j0, j1, j2, j3 = ix(ids[a] % p), ix(ids[b] % p), ix(ids[c] % p), ix(ids[d] % p)
            m0, m1, m2, m3 = center[s0, j0], center[s1, j1], center[s2, j2], center[s3, j3]
            g0, g1, g2, g3 = gain[s0, j0], gain[s1, j1], gain[s2, j2], gain[s3, j3]
            o0, o1, o2, o3 = ix(slots[a]), ix(slots[b]), ix(slots[c]), ix(slots[d])
            for i in range(ix(top), ix(min(top + 256, hi))):
                x0, x1, x2, x3 = X[s0, i, j0], X[s1, i, j1], X[s2, i, j2], X[s3, i, j3]
                out[o0, first + i], out[o1, first + i] = (x0 - m0) * g0, (x1 - m1) * g1
                out[o2, first + i], out[o3, first + i] = (x2 - m2) * g2, (x3 - m3) * g3


def gather(
    X: Tensor, center: Tensor, gain: Tensor, ids: Tensor, out: Tensor, slots: Tensor, start: int
) -> None:
    *source, which, block, places = arrays(X, center, gain, ids, out, slots)
    n, count = X.shape[1], len(ids)

    def by_column(lo: int, hi: int) -> None:
        _gather(*source, which[lo:hi], block, places[lo:hi], start, 0, n)

    def by_row(lo: int, hi: int) -> None:
        _gather(*source, which, block, places, start, lo, hi)

    if count > n:  # so many columns share cache lines, and cost less each
        spread(by_column, count, 12 * count * n, pieces=1)
    else:
        spread(by_row, n, 30 * count * n, pieces=1)


@kernel
def _margins(block: Array, index: Array, w: Array, z: Array, lo: int, hi: int) -> None:
    for u in range(lo, hi):
        entries, places = without_padding(index[u])
        weights = np.empty(len(places))
        for a in range(len(places)):
            weights[a] = w[u, places[a]]
        for top in range(0, block.shape[1], RUN):
            run = z[u, top : top + RUN]
            run[:] = 0
            add_columns(block, entries, weights, top, run)


def margins(block: Tensor, index: Tensor, w: Tensor) -> Tensor:
    z = empty((len(index), block.shape[1]), block.dtype)
    args = arrays(block, index, w, z)
    spread(lambda lo, hi: _margins(*args, lo, hi), len(index), 3 * z.numel() * index.shape[1], pieces=1)
    return z


@helper
def unit_gram(block: Array, index: Array, r: Array, h: Array, out: Array) -> None:
    """One unit's part of `gram`, into a zeroed `out`."""
    entries, places = without_padding(index)
    head, size, leading = len(out) - 2, len(places), 0
    while leading < size and places[leading] < head:
        leading += 1
    cross, slope = np.zeros((leading, size)), np.zeros(size)
    for top in range(0, block.shape[1], RUN):
        run = h[top : top + RUN]
        add_gram(block, entries, leading, run, top, cross)
        add_dots(block, entries, r[top : top + RUN], top, slope)
        for a in range(leading, size):
            j, total = ix(entries[a]), h.dtype.type(0)
            for i in range(ix(len(run))):
                total += run[i] * block[j, ix(top) + i] * block[j, ix(top) + i]
            out[head, places[a]] += total
    for b in range(size):
        out[head + 1, places[b]] = slope[b]
    for a in range(leading):
        out[head, places[a]] = cross[a, a]
        for b in range(size):
            out[places[a], places[b]] = cross[min(a, b), max(a, b)]


@kernel
def _gram(block: Array, index: Array, r: Array, h: Array, out: Array, lo: int, hi: int) -> None:
    for u in range(lo, hi):
        unit_gram(block, index[u], r[u], h[u], out[u])


def gram(block: Tensor, index: Tensor, r: Tensor, h: Tensor, head: int) -> Tensor:
    out = zeros(len(index), head + 2, index.shape[1])
    args = arrays(block, index, r, h, out)
    spread(lambda lo, hi: _gram(*args, lo, hi), len(index), out.numel() * block.shape[1])
    return out
