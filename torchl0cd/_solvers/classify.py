"""`classify_minimum`: which of the paper's classes of local minimisers a point belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.checks import real_number
from .._runtime import device_of, full_precision
from .autograd_epochs import AutogradEpochs
from .blocks import Partition
from .constants import diagonal, find_table, given_table
from .oracle import Objective
from .problem import open_method, open_problem


@dataclass(frozen=True, eq=False)
class Certificate:
    """Bool tensors, with a leading B for a batch. Each class lies within the one before it.

    Attributes:
        basic: the gradient vanishes on the support and on unpenalised blocks.
        iht: also a fixed point of IHT with the constant of the whole gradient.
        separable: also a fixed point of the separable model with each block's constant.
        exact: also no block can be replaced to lower the objective.
    """

    basic: Tensor
    iht: Tensor
    separable: Tensor
    exact: Tensor


def classify_minimum(
    f: Objective, x: Any, *, lam: Any, blocks: Any = None, lipschitz: Any = None, tol: float | None = None
) -> Certificate:
    """Certify `x`, (n,) or (B, n), as a local minimiser of f(x) + sum_i lam_i |x_i|_0.

    Args:
        lam: as for `minimize`.
        blocks: as for `minimize`.
        lipschitz: one constant per block for `separable`, or one number for both `separable` and `iht`. By
            default the tight constants are used: known for the built-in objectives, measured for others.
        tol: the relative slack of each test. The default is 1e-6 in float64 and 1e-3 in float32.
    """
    with full_precision(device_of(x)):
        problem = open_problem(f, "x", x, lam, blocks)
        x, lam, partition = problem.x, problem.lam, problem.partition
        tol = (1e-6 if x.dtype == torch.float64 else 1e-3) if tol is None else real_number("tol", tol)
        given = None if lipschitz is None else given_table(lipschitz, partition, x, general=False)
        solves = AutogradEpochs(problem, open_method(problem, "exact", None, None, tol, guess=False))
        own = diagonal(given or find_table(problem.f, problem.oracle, partition, x, False), partition, x)
        whole = own.max()
        if given is None or not bool((own == whole).all()):
            everything = Partition(x.shape[1], x.shape[1], x.device)
            whole = whole.maximum(
                find_table(problem.f, problem.oracle, everything, x, False)[x.shape[1]].max()
            )

        gradient, curvature, free = solves.gradient, solves.method.diagonal, (x != 0) | (lam == 0)
        size = (curvature * x.square()).amax(1)
        rounding = torch.finfo(x.dtype).eps * solves.value.abs()
        basic = (gradient.square() / curvature * free).amax(1) <= tol**2 * size + rounding * tol

        def fixed_point(M: Tensor) -> Tensor:
            stays = torch.where(
                free, 0.5 * M * x.square() >= lam * (1 - tol), 0.5 * gradient.square() / M <= lam * (1 + tol)
            )
            return basic & stays.all(1)

        exact = basic & (solves.exact_gains().amax(1) <= tol * lam.amax(1) + tol**2 * size + 16 * rounding)
        # A measured constant can be below the true one, for which these inclusions are theorems.
        separable = fixed_point(own) | (exact & (given is None))
        parts = (basic, fixed_point(whole) | separable, separable, exact)
        return Certificate(*(part if problem.batched else part[0] for part in parts))
