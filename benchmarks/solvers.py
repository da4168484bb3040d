"""`minimize` on objectives that only autograd knows."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchl0cd import LeastSquares, minimize

from . import peers
from .harness import MISSING, Setting, in_child, ratio, seconds, table, warm


def _problem(rows: int, n: int, active: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, n), np.float32)
    weights = rng.choice([-1, 1], active) * rng.uniform(0.5, 1.5, active)
    return A, (A[:, :: n // active] @ weights + 0.5 * rng.standard_t(3, rows)).astype(np.float32)


def _pseudo_huber(A: np.ndarray, b: np.ndarray, device: str) -> Callable[[Tensor], Tensor]:
    matrix = torch.from_numpy(A).to(device)
    targets = torch.from_numpy(b).to(device)
    return lambda x: ((1 + (matrix @ x - targets).square()).sqrt() - 1).mean()


def starts(setting: Setting) -> str:
    """100 starts as one batch, on a problem of the paper's size."""
    rng = np.random.default_rng(0)
    A = torch.from_numpy(rng.normal(size=(6, 12))).to(setting.device)
    b = torch.from_numpy(rng.normal(size=6)).to(setting.device)
    x0 = torch.from_numpy(rng.normal(size=(100, 12)) * (rng.random((100, 12)) < 0.5)).to(setting.device)

    def squares(x: Tensor) -> Tensor:
        return 0.5 * (A @ x - b).square().sum()

    solves = {
        "autograd, greedy order": functools.partial(minimize, squares, order="greedy"),
        "autograd, random order": functools.partial(minimize, squares),
        "LeastSquares, random order": functools.partial(minimize, LeastSquares(A, b)),
        "the same with refit=False": functools.partial(minimize, LeastSquares(A, b), refit=False),
    }
    runs = {
        name: warm(functools.partial(solve, x0, lam=0.07), setting.device) for name, solve in solves.items()
    }
    greedy = runs["autograd, greedy order"].time
    rows = [
        [name, int(result.converged.sum()), int(result.epochs.max()), seconds(time), ratio(time, greedy)]
        for name, (result, time) in runs.items()
    ]
    return table(["solve", "converged", "most epochs", "seconds", "over greedy"], rows)


def custom(setting: Setting) -> str:
    A, b = _problem(1000, 2000, 20)
    f = _pseudo_huber(A, b, setting.device)
    x0 = torch.zeros(2000, device=setting.device)

    def row(name: str, x: Tensor, time: float) -> list[object]:
        true = int(x[::100].count_nonzero())
        return [name, int(x.count_nonzero()), true, f"{float(f(x)):.6f}", seconds(time)]

    solves = {
        "torchl0cd, k = 20": functools.partial(minimize, k=20),
        "torchl0cd, a price, greedy order": functools.partial(minimize, lam=0.004, order="greedy"),
    }
    rows = []
    for name, solve in solves.items():
        result, time = warm(functools.partial(solve, f, x0), setting.device)
        rows.append(row(name, result.x, time))
    peer = in_child(peers.skscope, A, b, 20)
    if peer is None:
        rows.append(["skscope, with jit", "", "", "", MISSING])
    else:
        rows.append(row("skscope, with jit", torch.tensor(peer.result).to(x0), peer.time))
    return table(["solver", "features", "true features", "loss", "seconds"], rows)
