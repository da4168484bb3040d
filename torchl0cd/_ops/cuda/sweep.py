"""The sweep in Triton: one program per problem."""

# No `from __future__ import annotations`: Triton reads the `tl.constexpr` annotations.
import triton
import triton.language as tl

from .losses import row_terms

#: Rows per load, and the warps that share them.
BLOCK, WARPS = 256, 4


@triton.jit
def _along(
    a: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    n: tl.tensor,
    step: tl.tensor,
    LOSS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple:
    """The summed loss at z + step * a, and its two derivatives in `step`."""
    value = tl.zeros([BLOCK], z.dtype.element_ty)
    slope = tl.zeros_like(value)
    curvature = tl.zeros_like(value)
    for start in range(0, n, BLOCK):
        i = start + tl.arange(0, BLOCK)
        column = tl.load(a + i, i < n, 0)
        moved = tl.load(z + i, i < n, 0) + step * column
        values, slopes, curvatures = row_terms(moved, tl.load(y + i, i < n, 0), LOSS)
        value += tl.where(i < n, values, 0)
        slope += slopes * column
        curvature += curvatures * column * column
    return tl.sum(value), tl.sum(slope), tl.sum(curvature)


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
    LOSS: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Newton's method in a bracket."""
    scale = tl.load(constants)
    l2 = tl.load(constants + 1)
    precision = tl.load(constants + 2)
    v = old
    best = old * 0
    left = tl.full([], STEPS, tl.int32)
    high = old * 0 + float("inf")
    low = -high
    while left > 0:
        value, slope, curvature = _along(a, z, y, n, v - old, LOSS, BLOCK)
        slope = scale * slope + l2 * v + beta * (v - old)
        curvature = scale * curvature + l2 + beta
        best = scale * value + 0.5 * (l2 * v * v + beta * (v - old) * (v - old) - slope * slope / curvature)
        newton = v - slope / curvature
        close = tl.abs(newton - v) <= precision * (tl.abs(v) + 1 / tl.sqrt(curvature))
        low = tl.where(slope < 0, v, low)
        high = tl.where(slope < 0, high, v)
        v = tl.where(close | ((low < newton) & (newton < high)), newton, 0.5 * (low + high))
        left = tl.where(close, 0, left - 1)
    at_zero, _, _ = _along(a, z, y, n, -old, LOSS, BLOCK)
    return tl.where((lam > 0) & (scale * at_zero + 0.5 * beta * old * old - best < lam), 0, v)


@triton.jit
def kernel(
    columns: tl.tensor,
    ys: tl.tensor,
    lipschitz: tl.tensor,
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
    LOSS: tl.constexpr,
    EXACT: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    A = columns + b * own_columns * p * n
    y = ys + b * own_y * n
    z = zs + b * n
    before = frozen + b * n
    for position in range(length):
        j = tl.load(order + position)
        a = A + j * n
        old = tl.load(xs + b * p + j)
        M = tl.load(lipschitz + b * p + j)
        lam = tl.load(lams + b * p + j)
        if EXACT:
            new = _exact_step(a, z, y, n, old, M, lam, constants, LOSS, STEPS, BLOCK)
        else:
            if tl.load(starts + position) != 0:  # the whole block sees the logits from before it
                for start in range(0, n, BLOCK):
                    i = start + tl.arange(0, BLOCK)
                    tl.store(before + i, tl.load(z + i, i < n), i < n)
            tl.debug_barrier()
            _, slope, _ = _along(a, before, y, n, old * 0, LOSS, BLOCK)
            new = old - (tl.load(constants) * slope + tl.load(constants + 1) * old) / M
            new = tl.where(0.5 * M * new * new < lam, 0, new)
        # Warps share x and z through global memory: all must have read before any writes, and the reverse.
        tl.debug_barrier()
        if new != old:
            tl.store(xs + b * p + j, new)
            for start in range(0, n, BLOCK):
                i = start + tl.arange(0, BLOCK)
                tl.store(z + i, tl.load(z + i, i < n) + (new - old) * tl.load(a + i, i < n), i < n)
        tl.debug_barrier()
