"""The curvature of each block's model: given by the user, known, or measured.

A table maps each family of blocks to its diagonals (blocks, s) or matrices (blocks, s, s).
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._data.checks import as_tensor, require
from .._runtime import spans
from .blocks import Partition
from .objectives import LinearObjective
from .oracle import Objective, Oracle

Table = dict[int, Tensor]

#: The largest block whose supports are enumerated.
ENUMERABLE = 10
#: The paper needs M strictly above L. This is how far constants that we find ourselves are raised.
HEADROOM = 1 + 1e-4


class _Probe:
    """Hessian products at x = 0, by differences of the gradient.

    Zero is where thresholding decides, and it is the same for every start. Backtracking corrects a constant
    that turns out too small elsewhere.
    """

    def __init__(self, oracle: Oracle, like: Tensor) -> None:
        self.oracle, self.zero = oracle, torch.zeros_like(like[:1])
        self.step = 1e-5 if like.dtype == torch.float64 else 1e-2
        self.base = oracle.gradients(self.zero)[1]

    def products(self, index: Tensor, directions: Tensor) -> Tensor:
        parts = []
        for run in spans(len(index), self.oracle.batch):
            points = self.zero.expand(run.stop - run.start, -1).scatter(
                1, index[run], self.step * directions[run]
            )
            parts.append((self.oracle.gradients(points)[1] - self.base).gather(1, index[run]) / self.step)
        return torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)

    def hessians(self, index: Tensor) -> Tensor:
        blocks, size = index.shape
        eye = torch.eye(size, dtype=self.zero.dtype, device=index.device).repeat(blocks, 1)
        hessians = self.products(index.repeat_interleave(size, 0), eye).view(blocks, size, size)
        return 0.5 * (hessians + hessians.mT)

    def lipschitz(self, index: Tensor) -> Tensor:
        if index.shape[1] == 1:
            return self.hessians(index)[:, 0, 0].abs()
        if index.shape[1] <= 64:
            return torch.linalg.eigvalsh(self.hessians(index)).abs().amax(1)
        generator = torch.Generator().manual_seed(0)
        v = torch.randn(index.shape, generator=generator, dtype=self.zero.dtype, device="cpu").to(
            index.device
        )
        for _ in range(64):  # power iteration
            v = self.products(index, torch.nn.functional.normalize(v, eps=1e-30))
        return v.norm(dim=1)


def _positive(values: Tensor) -> Tensor:
    """A block without curvature gets a small constant, which backtracking raises if it must."""
    return torch.where(values > 0, values, 1e-6)


def is_guessed(f: Objective, partition: Partition) -> bool:
    """Whether there are too many scalar blocks to measure them all for a mere first guess."""
    return not isinstance(f, LinearObjective) and int((partition.sizes == 1).sum()) > 256


def find_table(
    f: Objective, oracle: Oracle, partition: Partition, like: Tensor, full: bool, guess: bool = False
) -> Table:
    """Tight constants, or with `full` the Hessians of the blocks that are small enough to enumerate.

    A `guess` measures only a sample of many scalar blocks, since each costs a pass.
    """
    if isinstance(f, LinearObjective):
        hessians, lipschitz = f._hessians, f._lipschitz
    else:
        probe = _Probe(oracle, like)
        hessians, lipschitz = probe.hessians, probe.lipschitz
    table = {}
    for size, (_, index) in partition.families.items():
        if full and 1 < size <= ENUMERABLE:
            values, vectors = torch.linalg.eigh(hessians(index))
            values = values.abs() + (HEADROOM - 1) * _positive(values.abs().amax(1, keepdim=True))
            table[size] = ((vectors * values[:, None])[:, :, None] * vectors[:, None]).sum(3)
        elif guess and size == 1 and is_guessed(f, partition):
            table[size] = _positive(lipschitz(index[:: len(index) // 16]).median()).expand(len(index), 1)
        else:
            table[size] = _positive(lipschitz(index))[:, None].expand(-1, size)
    return table


def _matrices(lipschitz: Any, partition: Partition, like: Tensor) -> Table:
    """From one matrix (or one diagonal) per block."""
    parts = [as_tensor("lipschitz", part, like.device).to(like.dtype) for part in lipschitz]
    sizes = partition.sizes.tolist()
    if len(parts) != len(sizes) or any(H.shape not in ((s,), (s, s)) for H, s in zip(parts, sizes)):
        raise ValueError(
            f"lipschitz has {len(parts)} parts that do not match the {len(sizes)} blocks; "
            "pass an (s, s) matrix or an (s,) diagonal for each block of size s"
        )
    if any(H.ndim == 2 for H in parts):
        parts = [H if H.ndim == 2 else H.diag() for H in parts]
    return {size: torch.stack([H for H, s in zip(parts, sizes) if s == size]) for size in partition.families}


def given_table(lipschitz: Any, partition: Partition, like: Tensor, general: bool) -> Table:
    """Check the user's constants. Only the `general` model takes diagonals and matrices."""
    n, families = like.shape[1], partition.families
    nested = isinstance(lipschitz, list | tuple) and any(
        as_tensor("lipschitz", part).ndim for part in lipschitz
    )
    if isinstance(lipschitz, list | tuple) and not nested:
        lipschitz = [float(part) for part in lipschitz]
    if general and nested:
        table = _matrices(lipschitz, partition, like)
    else:
        values = (
            like.new_empty((0, 0))
            if nested
            else as_tensor("lipschitz", lipschitz, like.device).to(like.dtype)
        )
        if values.ndim < 2 and values.numel() in (1, partition.count):
            values = values.expand(partition.count)
            table = {size: values[members, None].expand(-1, size) for size, (members, _) in families.items()}
        elif general and values.shape == (n,):
            table = {size: values[index] for size, (_, index) in families.items()}
        elif general and values.shape == (n, n):
            table = {size: values[index[:, :, None], index[:, None]] for size, (_, index) in families.items()}
        elif general and values.ndim > 1:
            table = _matrices(values, partition, like)
        else:
            raise ValueError(
                f"lipschitz has shape {tuple(values.shape)}; pass a number or one for each of the "
                f"{partition.count} blocks (approximation='general' also takes diagonals and matrices)"
            )
    for size, H in table.items():
        table[size] = H = H[..., 0] if H.ndim == 3 and size == 1 else H
        positive = H if H.ndim == 2 else torch.linalg.eigvalsh(H.nan_to_num(0.0, 0.0, 0.0))
        rule = "finite and positive (definite)"
        require("lipschitz", positive, lambda part: (part > 0) & part.isfinite(), rule, "raise it")
        if H.ndim == 3 and not torch.allclose(H, H.mT, atol=1e-5 * float(H.abs().max())):
            raise ValueError("lipschitz holds a matrix that is not symmetric; pass (H + H.T) / 2")
    return table


def diagonal(table: Table, partition: Partition, like: Tensor) -> Tensor:
    """(n,): each coordinate's own curvature."""
    out = torch.empty_like(like[0])
    for size, (_, index) in partition.families.items():
        H = table[size]
        out[index] = H if H.ndim == 2 else H.diagonal(dim1=1, dim2=2)
    return out
