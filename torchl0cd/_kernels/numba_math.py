"""Building blocks of the Numba kernels: losses over a run of rows, products and Cholesky solves.

Indices are cast to unsigned so that Numba emits no wrap-around test, which would stop vectorisation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array
from numpy import uintp as ix

from .. import _codes as codes
from .cpu import OPTIONS, helper, leaf

#: Rows per run. Sums are taken in the data's type within a run, and in float64 across runs.
RUN = 1024
_LOG_2 = math.log(2)


def decay(x: float) -> tuple[float, float]:
    """exp(-x) and log(1 + exp(-x)) for x >= 0."""
    return math.exp(-x), math.log1p(math.exp(-x))


@overload(decay, jit_options=OPTIONS)
def _vectorisable_decay(x: Any) -> Callable[..., Any]:
    """Series in place of libm calls, which LLVM cannot vectorise."""
    single = x == types.float32
    real: Any = np.float32 if single else np.float64
    whole: Any = np.int32 if single else np.int64
    bias, mantissa = (127, 23) if single else (1023, 52)
    exp_terms = tuple(real(1 / math.factorial(i)) for i in range(7 if single else 13, -1, -1))
    log_terms = tuple(real(2 / (2 * i + 1)) for i in range(7 if single else 16, -1, -1))
    exp_terms_array, log_terms_array = np.array(exp_terms), np.array(log_terms)

    def implementation(x: Any) -> Any:
        x = min(x, real(codes.MAX_EXPONENT))
        halvings = np.floor(x * real(1.4426950408889634) + real(0.5))
        rest = halvings * real(_LOG_2) - x
        e = real(0)
        for i in range(len(exp_terms)):
            e = e * rest + exp_terms_array[i]
        e *= whole((bias - np.int32(halvings)) << mantissa).view(real)
        s = e / (real(2) + e)  # log(1 + e) = 2 atanh(s)
        square, series = max(s, real(1e-9)) * max(s, real(1e-9)), real(0)
        for i in range(len(log_terms)):
            series = series * square + log_terms_array[i]
        return e, series * s

    return implementation


@leaf
def loss_terms(code: int, parameter: float, z: Array, y: Array, weight: Array, r: Array, h: Array) -> float:
    """Write the weighted derivatives at logits `z` to `r` and `h`, and return the weighted loss."""
    real = z.dtype.type
    zero, half, one, two, total = real(0), real(0.5), real(1), real(2), real(0)
    if code == codes.SQUARED:
        for i in range(len(y)):
            error = z[i] - y[i]
            r[i], h[i] = weight[i] * error, weight[i]
            total += half * weight[i] * error * error
    elif code == codes.LOGISTIC:
        for i in range(len(y)):
            sign = one - two * y[i]
            margin = z[i] * sign
            e, log = decay(abs(margin))
            larger = one / (one + e)
            r[i] = weight[i] * sign * larger * (one if margin > zero else e)
            h[i] = weight[i] * e * larger * larger
            total += weight[i] * (log + max(margin, zero))
    elif code == codes.LOGISTIC_SECANT:
        for i in range(len(y)):
            sign = one - two * y[i]
            margin = z[i] * sign
            e, log = decay(abs(margin))
            wrong, value = (one if margin > zero else e) / (one + e), log + max(margin, zero)
            r[i] = weight[i] * sign * wrong
            h[i] = weight[i] * real(_LOG_2) * wrong * min(wrong / value, one)
            total += weight[i] * value
    elif code == codes.SQUARED_HINGE:
        for i in range(len(y)):
            sign = one - two * y[i]
            slack = max(one + z[i] * sign, zero)
            r[i], h[i] = two * weight[i] * slack * sign, two * weight[i] if slack > zero else zero
            total += weight[i] * slack * slack
    elif code == codes.HUBER:
        delta = real(parameter)
        for i in range(len(y)):
            error = z[i] - y[i]
            size = abs(error)
            inner = min(size, delta)
            r[i] = weight[i] * (inner if error > zero else -inner)
            h[i] = weight[i] * (one if size <= delta else real(codes.HUBER_TAIL) * delta / size)
            total += weight[i] * inner * (size - half * inner)
    else:
        for i in range(len(y)):
            logit = min(z[i], real(codes.MAX_EXPONENT))
            rate = value = math.exp(logit)
            if y[i] > zero:
                gap = logit - math.log(y[i])
                value = y[i] * (math.expm1(gap) - gap)
            r[i], h[i] = weight[i] * (rate - y[i]), weight[i] * rate
            total += weight[i] * value
    return total


@leaf
def add_columns(block: Array, index: Array, w: Array, start: int, z: Array) -> None:
    """z += sum of w[a] * block[index[a], start:], for an `index` without padding."""
    real, size, lo = z.dtype.type, len(index), ix(start)
    for a in range(0, size - 3, 4):
        j0, j1, j2, j3 = ix(index[a]), ix(index[a + 1]), ix(index[a + 2]), ix(index[a + 3])
        w0, w1, w2, w3 = real(w[a]), real(w[a + 1]), real(w[a + 2]), real(w[a + 3])
        for i in range(ix(len(z))):
            at = lo + i
            z[i] += w0 * block[j0, at] + w1 * block[j1, at] + w2 * block[j2, at] + w3 * block[j3, at]
    for a in range(size - size % 4, size):
        j0, w0 = ix(index[a]), real(w[a])
        for i in range(ix(len(z))):
            z[i] += w0 * block[j0, lo + i]


@leaf
def add_dots(block: Array, index: Array, r: Array, start: int, out: Array) -> None:
    """out[a] += r . block[index[a], start:]."""
    last, lo = len(index) - 1, ix(start)
    for a in range(0, last + 1, 4):
        j0, j1 = ix(index[a]), ix(index[min(a + 1, last)])
        j2, j3 = ix(index[min(a + 2, last)]), ix(index[min(a + 3, last)])
        s0 = s1 = s2 = s3 = r.dtype.type(0)
        for i in range(ix(len(r))):
            s0 += r[i] * block[j0, lo + i]
            s1 += r[i] * block[j1, lo + i]
            s2 += r[i] * block[j2, lo + i]
            s3 += r[i] * block[j3, lo + i]
        sums = (s0, s1, s2, s3)
        for b in range(min(4, last + 1 - a)):
            out[a + b] += sums[b]


@leaf
def _add_four(
    out: Array, a: int, b: int, head: int, last: int, p: float, q: float, s: float, t: float
) -> None:
    """Add to `out[a, b : b + 4]`, within `head` rows and the `last` column."""
    if a < head:
        out[ix(a), ix(b)] += p
        if b + 1 <= last:
            out[ix(a), ix(b + 1)] += q
        if b + 2 <= last:
            out[ix(a), ix(b + 2)] += s
        if b + 3 <= last:
            out[ix(a), ix(b + 3)] += t


@leaf
def add_gram(block: Array, index: Array, head: int, h: Array, start: int, out: Array) -> None:
    """out[a, b] += sum of h * x_a * x_b for a < head and b >= a, in tiles that stay in registers."""
    last, lo = len(index) - 1, ix(start)
    for a in range(0, head, 4):
        a0, a1 = ix(index[a]), ix(index[min(a + 1, last)])
        a2, a3 = ix(index[min(a + 2, last)]), ix(index[min(a + 3, last)])
        for b in range(a, last + 1, 4):
            b0, b1 = ix(index[b]), ix(index[min(b + 1, last)])
            b2, b3 = ix(index[min(b + 2, last)]), ix(index[min(b + 3, last)])
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = h.dtype.type(0)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = p0
            for i in range(ix(len(h))):
                at = lo + i
                x0, x1, x2, x3 = block[b0, at], block[b1, at], block[b2, at], block[b3, at]
                p, q = h[i] * block[a0, at], h[i] * block[a1, at]
                s, t = h[i] * block[a2, at], h[i] * block[a3, at]
                p0, p1, p2, p3 = p0 + p * x0, p1 + p * x1, p2 + p * x2, p3 + p * x3
                q0, q1, q2, q3 = q0 + q * x0, q1 + q * x1, q2 + q * x2, q3 + q * x3
                s0, s1, s2, s3 = s0 + s * x0, s1 + s * x1, s2 + s * x2, s3 + s * x3
                t0, t1, t2, t3 = t0 + t * x0, t1 + t * x1, t2 + t * x2, t3 + t * x3
            _add_four(out, a, b, head, last, p0, p1, p2, p3)
            _add_four(out, a + 1, b, head, last, q0, q1, q2, q3)
            _add_four(out, a + 2, b, head, last, s0, s1, s2, s3)
            _add_four(out, a + 3, b, head, last, t0, t1, t2, t3)


@helper
def without_padding(index: Array) -> tuple[Array, Array]:
    """The entries of `index` that are not -1, and their positions."""
    entries, places, size = np.empty(len(index), np.int64), np.empty(len(index), np.int64), 0
    for a in range(len(index)):
        if index[a] >= 0:
            entries[size], places[size] = index[a], a
            size += 1
    return entries[:size], places[:size]


@leaf
def cholesky(lower: Array, size: int, jitter: float) -> None:
    """Factor the lower triangle in place, with reciprocals on the diagonal.

    Pivots are floored, so a singular matrix still gives a step.
    """
    last = size - 1
    for b in range(size):
        j, total = ix(b), 0.0
        for c in range(j):
            total += lower[j, c] * lower[j, c]
        scale = lower[j, j] = 1 / math.sqrt(max(lower[j, j] - total, 0.0) + jitter * lower[j, j] + 1e-30)
        for a in range(b + 1, size, 4):  # four rows, so that no sum waits for the one before
            a0, a1, a2, a3 = ix(a), ix(min(a + 1, last)), ix(min(a + 2, last)), ix(min(a + 3, last))
            t0, t1, t2, t3 = lower[a0, j], lower[a1, j], lower[a2, j], lower[a3, j]
            for c in range(j):
                x = lower[j, c]
                t0, t1 = t0 - x * lower[a0, c], t1 - x * lower[a1, c]
                t2, t3 = t2 - x * lower[a2, c], t3 - x * lower[a3, c]
            lower[a0, j], lower[a1, j] = t0 * scale, t1 * scale
            lower[a2, j], lower[a3, j] = t2 * scale, t3 * scale


@leaf
def cholesky_solve(lower: Array, size: int, x: Array) -> None:
    """Overwrite `x` with the solution of L L' x = x."""
    for a in range(size):
        total = 0.0
        for c in range(ix(a)):
            total += lower[ix(a), c] * x[c]
        x[a] = (x[a] - total) * lower[a, a]
    for a in range(size - 1, -1, -1):
        value = x[a] = x[a] * lower[a, a]
        for c in range(ix(a)):
            x[c] -= lower[ix(a), c] * value
