"""`minimize` and `iht`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._data.checks import one_of, real_number, whole_number
from .._ops import backend as backends
from .._runtime import device_of, full_precision
from .approximations import Block
from .autograd_epochs import AutogradEpochs
from .blocks import ORDERS
from .driver import Callback, Result, run
from .kernel_epochs import KernelEpochs, obstacle
from .oracle import Objective
from .problem import open_method, open_problem


def _solve(
    f: Objective, x0: Any, lam: Any, blocks: Any, approximation: Any, lipschitz: Any, order: str,
    max_epochs: int, tol: float | None, seed: int, beta: float | None, callback: Callback | None,
    backend: str, whole: bool = False,
) -> Result:  # fmt: skip
    if not callable(approximation):
        one_of("approximation", approximation, ("separable", "general", "exact"))
    one_of("order", order, ORDERS)
    one_of("backend", backend, backends.NAMES)
    max_epochs, seed = whole_number("max_epochs", max_epochs), whole_number("seed", seed)
    beta = None if beta is None else real_number("beta", beta, positive=True)
    tol = None if tol is None else real_number("tol", tol)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}; pass a function of one Result")
    with full_precision(device_of(x0)):
        problem = open_problem(f, "x0", x0, lam, blocks, whole)
        if tol is None:
            tol = 1e-9 if problem.x.dtype == torch.float64 else 5e-6
        method = open_method(problem, approximation, lipschitz, beta, tol)
        reason = obstacle(problem, method, order)
        if reason is not None and backend != "auto":
            raise ValueError(f"backend={backend!r} cannot run this solve: {reason}; use backend='auto'")
        solves: AutogradEpochs | KernelEpochs
        # Off the CPU, one block of everything is better done by matrix products than by a sequential kernel.
        if reason is not None or (whole and backend == "auto" and problem.x.device.type != "cpu"):
            solves = AutogradEpochs(problem, method)
        else:
            solves = KernelEpochs(
                problem,
                method,
                backends.select_backend(backend, problem.x.device, problem.x.dtype, "sweep")(),
            )
        return run(problem, method, solves, order, max_epochs, seed, callback)


def minimize(
    f: Objective,
    x0: Any,
    *,
    lam: Any,
    blocks: Any = None,
    approximation: str | Callable[[Block], Tensor] = "exact",
    lipschitz: Any = None,
    order: str = "random",
    max_epochs: int = 10_000,
    tol: float | None = None,
    seed: int = 0,
    beta: float | None = None,
    callback: Callback | None = None,
    backend: str = "auto",
) -> Result:
    """Minimise f(x) + sum_i lam_i |x_i|_0 by RCD-IHT. The objective never rises.

    Args:
        f: a deterministic function from an (n,) tensor to a scalar tensor, differentiable by autograd.
        x0: the start, (n,), or (B, n) for B solves at once.
        lam: the price of a non-zero: a number, one per block (0 for no penalty), or (B, 1) or (B, blocks).
        blocks: a block size, or a list of index lists that covers every coordinate once. The default is 1.
        approximation: the model of f on a block: "separable" (M/2 |h|^2), "general" (h'Hh/2), "exact"
            (f itself plus beta/2 |h|^2), or a callable from a `Block` to its new values.
        lipschitz: the constant M, as a number or one per block. "general" also takes a diagonal (n,), a
            matrix (n, n) or one matrix per block. By default it is measured. Backtracking raises any
            constant that proves too small. "exact" needs none.
        order: "random" (with replacement), "shuffle", "cyclic", or "greedy", which uses the full gradient
            to visit only blocks that promise to move. Every order checks all blocks before it stops.
        max_epochs: the limit; reaching it gives a warning.
        tol: stop when no coordinate moves by more than this share of the largest, each measured by its
            curvature. The default is 1e-9 in float64 and 5e-6 in float32.
        seed: for the order. The global random state is not used.
        beta: the proximal weight of the exact model. The default is tiny beside each block's curvature.
        callback: called with a `Result` after each epoch. Returning True stops the solve.
        backend: the sweep kernel for `LeastSquares` and `Logistic`: "auto", "numba", "triton" or "torch".
    """
    return _solve(
        f, x0, lam, blocks, approximation, lipschitz, order, max_epochs, tol, seed, beta, callback, backend
    )


def iht(
    f: Objective,
    x0: Any,
    *,
    lam: Any,
    lipschitz: float | None = None,
    max_epochs: int = 100_000,
    tol: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Iterative hard thresholding with the full gradient: the baseline for `minimize`.

    `lipschitz` is one constant for the whole gradient, and `lam` may have one value per coordinate.
    """
    return _solve(
        f, x0, lam, None, "separable", lipschitz, "cyclic", max_epochs, tol, 0, 1.0, callback, "auto", True
    )
