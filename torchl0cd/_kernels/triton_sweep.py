"""The sweep in Triton: one program per problem. It is imported only when a solve asks for it.

Hazards: the interpreter accepts `break` and variables that change type, and the compiler does not. Python
floats would be rounded to float32, so every real constant arrives in a tensor.
"""

# No `from __future__ import annotations`: Triton reads the `tl.constexpr` annotations.
import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _codes as codes
from .sweep import LINE_STEPS, Sweep

#: Rows per load, and the warps that share them.
BLOCK, WARPS = 256, 4


@triton.jit
def _terms(z: tl.tensor, y: tl.tensor, LOGISTIC: tl.constexpr) -> tuple:
    """The loss and its two derivatives."""
    if LOGISTIC:
        sign = 1 - 2 * y
        margin = z * sign
        e = tl.exp(-tl.abs(margin))
        larger = 1 / (1 + e)
        value = tl.maximum(margin, 0) + tl.log(1 + e)
        r, h = sign * tl.where(margin > 0, larger, e * larger), e * larger * larger
    else:
        r = z - y
        value, h = 0.5 * r * r, tl.zeros_like(r) + 1
    return value, r, h


@triton.jit
def _along(
    a: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    n: tl.tensor,
    step: tl.tensor,
    LOGISTIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple:
    """The summed loss at z + step * a, and its two derivatives in `step`."""
    value = tl.zeros([BLOCK], z.dtype.element_ty)
    slope, bend = tl.zeros_like(value), tl.zeros_like(value)
    for start in range(0, n, BLOCK):
        i = start + tl.arange(0, BLOCK)
        column = tl.load(a + i, i < n, 0)
        v, r, h = _terms(tl.load(z + i, i < n, 0) + step * column, tl.load(y + i, i < n, 0), LOGISTIC)
        value += tl.where(i < n, v, 0)
        slope += r * column
        bend += h * column * column
    return tl.sum(value), tl.sum(slope), tl.sum(bend)


@triton.jit
def _exact_step(
    a: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    n: tl.tensor,
    old: tl.tensor,
    beta: tl.tensor,
    lam: tl.tensor,
    constants: tl.tensor,
    LOGISTIC: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Newton's method in a bracket."""
    scale, l2, precision = tl.load(constants), tl.load(constants + 1), tl.load(constants + 2)
    v, best, left = old, old * 0, tl.full([], STEPS, tl.int32)
    high = old * 0 + float("inf")
    low = -high
    while left > 0:
        value, slope, bend = _along(a, z, y, n, v - old, LOGISTIC, BLOCK)
        slope, bend = scale * slope + l2 * v + beta * (v - old), scale * bend + l2 + beta
        best = scale * value + 0.5 * (l2 * v * v + beta * (v - old) * (v - old) - slope * slope / bend)
        newton = v - slope / bend
        close = tl.abs(newton - v) <= precision * (tl.abs(v) + 1 / tl.sqrt(bend))
        low, high = tl.where(slope < 0, v, low), tl.where(slope < 0, high, v)
        v = tl.where(close | ((low < newton) & (newton < high)), newton, 0.5 * (low + high))
        left = tl.where(close, 0, left - 1)
    at_zero, _, _ = _along(a, z, y, n, -old, LOGISTIC, BLOCK)
    return tl.where((lam > 0) & (scale * at_zero + 0.5 * beta * old * old - best < lam), 0, v)


@triton.jit
def kernel(
    columns: tl.tensor,
    ys: tl.tensor,
    curvature: tl.tensor,
    lams: tl.tensor,
    order: tl.tensor,
    starts: tl.tensor,
    xs: tl.tensor,
    zs: tl.tensor,
    frozen: tl.tensor,
    constants: tl.tensor,
    n: tl.tensor,
    p: tl.tensor,
    length: tl.tensor,
    own_columns: tl.tensor,
    own_y: tl.tensor,
    LOGISTIC: tl.constexpr,
    EXACT: tl.constexpr,
    NONNEGATIVE: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    A, y, z, before = columns + b * own_columns * p * n, ys + b * own_y * n, zs + b * n, frozen + b * n
    for position in range(length):
        j = tl.load(order + position)
        a, old = A + j * n, tl.load(xs + b * p + j)
        M, lam = tl.load(curvature + b * p + j), tl.load(lams + b * p + j)
        if EXACT:
            new = _exact_step(a, z, y, n, old, M, lam, constants, LOGISTIC, STEPS, BLOCK)
        else:
            if tl.load(starts + position) != 0:  # the whole block sees the logits from before it
                for start in range(0, n, BLOCK):
                    i = start + tl.arange(0, BLOCK)
                    tl.store(before + i, tl.load(z + i, i < n), i < n)
            tl.debug_barrier()
            _, slope, _ = _along(a, before, y, n, old * 0, LOGISTIC, BLOCK)
            new = old - (tl.load(constants) * slope + tl.load(constants + 1) * old) / M
            if NONNEGATIVE:
                new = tl.maximum(new, 0)
            new = tl.where(0.5 * M * new * new < lam, 0, new)
        # Warps share x and z through global memory: all must have read before any writes, and the reverse.
        tl.debug_barrier()
        if new != old:
            tl.store(xs + b * p + j, new)
            for start in range(0, n, BLOCK):
                i = start + tl.arange(0, BLOCK)
                tl.store(z + i, tl.load(z + i, i < n) + (new - old) * tl.load(a + i, i < n), i < n)
        tl.debug_barrier()


def sweep(job: Sweep, x: Tensor, z: Tensor) -> None:
    precision = torch.finfo(x.dtype).eps ** 0.5 / 10
    constants = torch.tensor([job.scale, job.l2, precision], dtype=x.dtype).to(x.device)
    inputs = [
        part.contiguous() for part in (job.columns, job.y, job.curvature, job.lam, job.order, job.starts)
    ]
    sizes = (z.shape[1], x.shape[1], len(job.order), int(len(job.columns) > 1), int(len(job.y) > 1))
    with torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
        kernel[(len(x),)](
            *inputs, x, z, torch.empty_like(z), constants, *sizes,
            job.code == codes.LOGISTIC, job.exact, job.nonnegative, LINE_STEPS, BLOCK, num_warps=WARPS,
        )  # fmt: skip
