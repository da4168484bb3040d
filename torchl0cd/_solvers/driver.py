"""The loop over epochs: it owns stopping, the history and the callback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import progress_bar, warn_unconverged
from .problem import Method, Problem


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, on the input's device. A batch adds a leading B to every tensor.

    Attributes:
        x: (n,).
        objective: f(x) plus the penalty.
        support: (n,) bool.
        converged: whether a visit to every block left the support as it was and moved less than `tol`.
        epochs: how many were run. An epoch is as many steps as there are blocks.
        history: (epochs + 1,): the objective at the start and after each epoch. A member of a batch that
            has stopped repeats its last value.
        backend: "numba", "triton" or "torch" for the sweep kernel, or "autograd".
    """

    x: Tensor
    objective: Tensor
    support: Tensor
    converged: Tensor
    epochs: Tensor
    history: Tensor
    backend: str

    def __repr__(self) -> str:
        return (
            f"Result(shape={tuple(self.x.shape)}, objective={float(self.objective.min()):.6g}, "
            f"converged={bool(self.converged.all())}, epochs={int(self.epochs.max())}, "
            f"backend={self.backend!r})"
        )


Callback = Callable[[Result], Any]


def run(
    problem: Problem, method: Method, solves: Any, order: str, max_epochs: int, seed: int,
    callback: Callback | None,
) -> Result:  # fmt: skip
    """Run `solves` (`AutogradEpochs` or `KernelEpochs`). Members leave the batch as they converge."""
    partition, generator = problem.partition, np.random.default_rng(seed)
    x, active = problem.x, torch.arange(len(problem.x), device=problem.x.device)
    history = [solves.value + (solves.lam * (x != 0)).sum(1)]
    converged, epochs = torch.zeros_like(active, dtype=torch.bool), torch.zeros_like(active)
    smallest = 1e-3 * (solves.curvature.sqrt() * x).abs().amax(1)  # the scale for a solve that tends to zero

    def settled(before: Tensor, moved: Any, members: Tensor) -> Tensor:
        after, weight = moved.x, moved.curvature.sqrt()
        scale = torch.maximum((weight * after).abs().amax(1), smallest[members])
        still = (weight * (after - before)).abs().amax(1) <= method.tol * scale
        return still & (((before != 0) == (after != 0)) | (problem.lam[members] == 0) & (before != 0)).all(1)

    def result() -> Result:
        parts = (x.clone(), history[-1], x != 0, converged, epochs, torch.stack(history, 1))
        x_, objective, support, done, count, past = (part if problem.batched else part[0] for part in parts)
        return Result(x_, objective, support, done, count, past, solves.backend)

    with progress_bar("minimize", None, "epochs") as bar:
        for epoch in range(1, max_epochs + 1):
            before = solves.x
            solves.greedy_sweep() if order == "greedy" else solves.sweep(partition.sequence(order, generator))
            done = settled(before, solves, active)
            if order in ("random", "greedy") and len(which := done.nonzero()[:, 0]):  # these can miss a block
                part = solves.take(which)
                part.greedy_check() if order == "greedy" else part.sweep(np.arange(partition.count))
                done = done.index_copy(0, which, settled(solves.x[which], part, active[which]))
                solves.put(which, part)
            x, epochs = x.index_copy(0, active, solves.x), epochs.index_fill(0, active, epoch)
            history.append(
                history[-1].index_copy(0, active, solves.value + (solves.lam * (solves.x != 0)).sum(1))
            )
            if len(going := (~done).nonzero()[:, 0]) < len(active):
                converged = converged.index_copy(0, active, done)
                active, solves = active[going], solves.take(going)
            bar.update()
            if (callback is not None and callback(result())) or not len(active):
                return result()
    warn_unconverged(
        f"{len(active)} of {len(x)} solves did not converge in {max_epochs} epochs; raise max_epochs or tol."
    )
    return result()
