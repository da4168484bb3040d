"""The checked input of `minimize`, `iht` and `classify_minimum`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.checks import as_tensor, require_finite, require_non_negative, working_dtype
from .._runtime import require_memory
from .approximations import Block
from .blocks import Partition
from .constants import ENUMERABLE, HEADROOM, Table, diagonal, find_table, given_table, is_guessed
from .objectives import LinearObjective
from .oracle import Objective, Oracle, reject_nan


@dataclass(frozen=True)
class Problem:
    f: Objective
    oracle: Oracle
    x: Tensor  # (B, n)
    lam: Tensor  # (B, n)
    batched: bool
    partition: Partition
    penalised: dict[int, set[int]]  # for each family, the blocks that any member pays for


@dataclass(frozen=True)
class Method:
    approximation: str | Callable[[Block], Tensor]
    table: Table
    diagonal: Tensor  # (n,)
    beta: Tensor  # (n,)
    tol: float

    @property
    def exact(self) -> bool:
        return isinstance(self.approximation, str) and self.approximation == "exact"


def _prices(lam: Any, x: Tensor, count: int) -> Tensor:
    if isinstance(lam, list | tuple) and all(isinstance(part, Tensor) and part.ndim == 0 for part in lam):
        lam = [float(part) for part in lam]
    lam = as_tensor("lam", lam, x.device).to(x.dtype)
    fits = lam.ndim < 3 and lam.numel() > 0 and (lam.ndim == 0 or lam.shape[-1] in (1, count))
    if not fits or (lam.ndim == x.ndim == 2 and len(lam) != len(x) and 1 not in (len(lam), len(x))):
        raise ValueError(
            f"lam has shape {tuple(lam.shape)} for a start of shape {tuple(x.shape)}; pass a number, "
            f"one value for each of the {count} blocks, or (B, 1) or (B, {count}) for a batch"
        )
    require_non_negative("lam", lam, "use 0 for no penalty")
    return lam


def open_problem(f: Any, name: str, x: Any, lam: Any, blocks: Any, whole: bool = False) -> Problem:
    """With `whole`, lam is still per block but all coordinates move at once, as in IHT."""
    if not callable(f):
        raise TypeError(
            f"f must be callable, got {type(f).__name__}; pass a function from a tensor to a scalar"
        )
    x = as_tensor(name, x, f._y.device if isinstance(f, LinearObjective) else None)
    if x.ndim not in (1, 2) or x.numel() == 0:
        raise ValueError(f"{name} has shape {tuple(x.shape)}; pass (n,), or (B, n) for a batch, with n > 0")
    x = x.to(working_dtype(x.dtype))
    require_finite(name, x)
    n = x.shape[-1]
    if isinstance(f, LinearObjective):
        if n != len(f._columns):
            raise ValueError(
                f"{name} has {n} entries; pass one for each of the {len(f._columns)} columns of A"
            )
        x = x.to(torch.promote_types(x.dtype, f._y.dtype))
        f = f._cast(x.dtype)
    partition = Partition(blocks, n, x.device)
    lam = _prices(lam, x, partition.count)
    batched = x.ndim == 2 or lam.ndim == 2
    lam = lam.reshape(-1, lam.shape[-1] if lam.ndim else 1).expand(-1, partition.count)[:, partition.owner]
    require_memory(
        8 * max(len(lam), x.numel() // n) * n * x.element_size(), x.device, "this batch", "split it"
    )
    x, lam = (
        part.clone(memory_format=torch.contiguous_format)
        for part in torch.broadcast_tensors(x.reshape(-1, n), lam)
    )
    partition = Partition(n, n, x.device) if whole else partition
    paid = (partition.per_block(lam.amax(0, keepdim=True))[0] > 0).nonzero()[:, 0].tolist()
    penalised = {
        size: {block for block in paid if partition.sizes[block] == size} for size in partition.families
    }
    oracle = Oracle(f, x[0])
    values, gradients = oracle.gradients(x)
    reject_nan(values, gradients)
    if not values.isfinite().all():
        raise ValueError(f"the objective returned inf at {name}; start from a point where it is finite")
    return Problem(f, oracle, x, lam, batched, partition, penalised)


def require_enumerable(problem: Problem, sizes: list[int]) -> None:
    for size in sizes:
        if size > ENUMERABLE and problem.penalised[size]:
            raise ValueError(
                f"a penalised block of size {size} is too large to enumerate: it has 2^{size} supports, "
                f"and the limit is size {ENUMERABLE}; use smaller blocks, or approximation='separable'"
            )
        matrices = len(problem.x) * (2**size if problem.penalised[size] else 1) * size * size
        require_memory(
            64 * matrices, problem.x.device, f"a block of size {size}", "use smaller blocks or batches"
        )


def open_method(
    problem: Problem, approximation: Any, lipschitz: Any, beta: float | None, tol: float, guess: bool = True
) -> Method:
    partition, x = problem.partition, problem.x
    name = approximation if isinstance(approximation, str) else "custom"
    table = None if lipschitz is None else given_table(lipschitz, partition, x, name in ("general", "custom"))
    if name == "exact" or (name == "general" and table is None):
        require_enumerable(problem, list(partition.families))
    elif name == "general" and table is not None:
        require_enumerable(problem, [size for size, H in table.items() if H.ndim == 3])
    if table is None or name == "exact":  # the exact model needs curvature only as its search's first guess
        table = find_table(
            problem.f, problem.oracle, partition, x, name in ("general", "exact"), guess and name == "exact"
        )
        table = table if name == "exact" else {size: HEADROOM * H for size, H in table.items()}
    own = diagonal(table, partition, x)
    # Relative to the curvature, so that rescaling changes nothing; far smaller if that is a guess.
    share = 1e-20 if guess and is_guessed(problem.f, partition) else 1e-8
    return Method(approximation, table, own, share * own if beta is None else torch.full_like(own, beta), tol)
