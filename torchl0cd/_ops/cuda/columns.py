"""`logits` and `gradient` in Triton, for one output to a support. Each column is read where it lies."""

# No `from __future__ import annotations`: Triton reads the `tl.constexpr` annotations.
import triton
import triton.language as tl

#: Rows per load, and the warps that share them.
BLOCK, WARPS = 512, 4


@triton.jit
def logits(
    values: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    index: tl.tensor,
    address_stride: tl.tensor,
    rows: tl.tensor,
    size: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One program per support and block of rows."""
    blocks = tl.cdiv(rows, BLOCK)
    support = (tl.program_id(0) // blocks).to(tl.int64)
    i = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    z = tl.zeros([BLOCK], values.dtype.element_ty)
    for column in range(size):
        address = tl.load(index + support * size + column)
        z += tl.load(weights + support * size + column) * tl.load(
            values + address * address_stride + i, i < rows, 0
        )
    tl.store(out + support * rows + i, z, i < rows)


@triton.jit
def gradient(
    values: tl.tensor,
    slope: tl.tensor,
    out: tl.tensor,
    index: tl.tensor,
    address_stride: tl.tensor,
    rows: tl.tensor,
    size: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One program per support and column."""
    entry = tl.program_id(0).to(tl.int64)
    column = values + tl.load(index + entry) * address_stride
    own_slope = slope + entry // size * rows
    sums = tl.zeros([BLOCK], values.dtype.element_ty)
    for start in range(0, rows, BLOCK):
        i = start + tl.arange(0, BLOCK)
        sums += tl.load(column + i, i < rows, 0) * tl.load(own_slope + i, i < rows, 0)
    tl.store(out + entry, tl.sum(sums))
