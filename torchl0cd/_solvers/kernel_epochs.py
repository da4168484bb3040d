"""Epochs on the built-in objectives, through the sweep kernel: O(rows) per coordinate."""

from __future__ import annotations

import copy

import numpy as np
from torch import Tensor

from .._ops.reference import Operations
from .._ops.sweep import Sweep
from .._runtime import exact_matmul
from .constants import diagonal, find_table
from .objectives import LinearObjective
from .problem import Method, Problem


def obstacle(problem: Problem, method: Method, order: str) -> str | None:
    """Why the kernel cannot run this solve, or None if it can."""
    if not isinstance(problem.f, LinearObjective):
        return "the objective is not LeastSquares or Logistic"
    if order == "greedy" or not isinstance(method.approximation, str):
        return "the greedy order and custom approximations have no kernel"
    if any(H.ndim == 3 or (method.exact and size > 1) for size, H in method.table.items()):
        return "blocks are enumerated"
    if not method.exact:
        tight = find_table(problem.f, problem.oracle, problem.partition, problem.x, full=False)
        if (method.diagonal < (1 - 1e-5) * diagonal(tight, problem.partition, problem.x)).any():
            return "lipschitz is below the blocks' constants, so steps need backtracking"
    return None


class KernelEpochs:
    """A batch of solves, with the interface of `AutogradEpochs`."""

    def __init__(self, problem: Problem, method: Method, backend: Operations) -> None:
        assert isinstance(problem.f, LinearObjective)
        self.f, self.partition, self.kernel, self.backend = (
            problem.f,
            problem.partition,
            backend.sweep,
            backend.name,
        )
        self.x, self.lam = problem.x, problem.lam
        # For least squares the exact model is the separable one with M = L + beta.
        self.search = method.exact and not self.f._loss.quadratic
        self.curvature = method.diagonal
        self.constants = method.diagonal * (not self.search) + method.beta * method.exact

    @property
    def value(self) -> Tensor:
        return self.f(self.x)

    def take(self, which: Tensor) -> KernelEpochs:
        part = copy.copy(self)
        part.x, part.lam = self.x[which], self.lam[which]
        return part

    def put(self, which: Tensor, part: KernelEpochs) -> None:
        self.x = self.x.index_copy(0, which, part.x)

    def sweep(self, sequence: np.ndarray) -> None:
        f, self.x = self.f, self.x.clone()
        job = Sweep(
            f._columns[None], f._y[None], self.constants.expand_as(self.x), self.lam,
            *self.partition.coordinates(sequence), f._loss, f._scale, f._l2, self.search,
        )  # fmt: skip
        self.kernel(
            job, self.x, exact_matmul(self.x, f._columns)
        )  # a fresh A x, so that rounding cannot build up
