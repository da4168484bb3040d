"""`newton_terms` in Triton. Each column is read where it lies, so supports need no copy of theirs."""

# No `from __future__ import annotations`: Triton reads the `tl.constexpr` annotations.
import triton
import triton.language as tl

from .losses import row_terms

#: Rows per load, rows per program, and the warps of a program.
BLOCK, ROWS, WARPS = 32, 2048, 8
#: A program holds a Hessian in registers, padded to one of these sizes.
WIDTHS = (16, 32, 64)


@triton.jit
def kernel(
    values: tl.tensor,
    targets: tl.tensor,
    row_weights: tl.tensor,
    offsets: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    index: tl.tensor,
    vectors: tl.tensor,
    address_stride: tl.tensor,
    vector_stride: tl.tensor,
    rows: tl.tensor,
    size: tl.tensor,
    LOSS: tl.constexpr,
    OFFSET: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program per support and run of rows. `vectors` (U, 3) picks its targets, weights and offsets."""
    support = tl.program_id(0).to(tl.int64)
    run = tl.program_id(1)
    column = tl.arange(0, WIDTH)
    real = column < size
    columns = values + tl.load(index + support * size + column, real, 0)[:, None] * address_stride
    w = tl.load(weights + support * size + column, real, 0)
    y = targets + tl.load(vectors + 3 * support) * vector_stride
    weight = row_weights + tl.load(vectors + 3 * support + 1) * vector_stride
    offset = offsets + tl.load(vectors + 3 * support + 2) * vector_stride

    hessian = tl.zeros([WIDTH, WIDTH], w.dtype)
    gradient = tl.zeros([WIDTH], w.dtype)
    value = tl.zeros([BLOCK], w.dtype)
    for start in range(run * ROWS, tl.minimum((run + 1) * ROWS, rows), BLOCK):
        i = start + tl.arange(0, BLOCK)
        inside = i < rows
        x = tl.load(columns + i[None, :], inside[None, :], 0)
        z = tl.sum(x * w[:, None], 0)
        if OFFSET:
            z += tl.load(offset + i, inside, 0)
        losses, slopes, curvatures = row_terms(z, tl.load(y + i, inside, 0), LOSS)
        row_weight = tl.load(weight + i, inside, 0)
        value += losses * row_weight
        gradient += tl.sum(x * (slopes * row_weight)[None, :], 1)
        hessian += tl.dot(x * (curvatures * row_weight)[None, :], tl.trans(x), input_precision="ieee")

    stride = size + 1
    own = out + (support * tl.num_programs(1) + run) * stride * stride
    tl.store(own + column[:, None] * stride + column[None, :], hessian, real[:, None] & real[None, :])
    tl.store(own + size * stride + column, gradient, real)
    tl.store(own + size * stride + size, tl.sum(value))
