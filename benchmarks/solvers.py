"""`minimize` on objectives that only autograd knows."""

from __future__ import annotations

import functools

import numpy as np
import torch

from torchl0cd import minimize

from . import peers
from .harness import Setting, in_child, seconds, table, timed, warm


def _problem(rows: int, n: int, active: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, n), np.float32)
    weights = rng.choice([-1, 1], active) * rng.uniform(0.5, 1.5, active)
    return A, (A[:, :: n // active] @ weights + 0.5 * rng.standard_t(3, rows)).astype(np.float32)


def _pseudo_huber(A: np.ndarray, b: np.ndarray, device: str) -> functools.partial[torch.Tensor]:
    def loss(A: torch.Tensor, b: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return ((1 + (A @ x - b).square()).sqrt() - 1).mean()

    return functools.partial(loss, *(torch.from_numpy(part).to(device) for part in (A, b)))


def starts(setting: Setting) -> str:
    f, rows = _pseudo_huber(*_problem(100, 20, 4), setting.device), []
    x0 = torch.randn(100, 20, generator=torch.Generator().manual_seed(0)).to(setting.device)
    for model in ("separable", "exact"):
        solve = functools.partial(minimize, f, lam=0.02, approximation=model)
        _, batch = warm(functools.partial(solve, x0), setting.device)
        _, loop = timed(lambda solve=solve: [solve(x) for x in x0], setting.device)
        rows.append([model, seconds(batch), seconds(loop), f"{loop / batch:.0f}x"])
    return table(["model", "batch, seconds", "loop, seconds", "speed-up"], rows)


def custom(setting: Setting) -> str:
    A, b = _problem(1000, 2000, 20)
    f, rows = _pseudo_huber(A, b, setting.device), []
    x0 = torch.zeros(2000, device=setting.device)

    def row(name: str, x: torch.Tensor, time: float) -> list[object]:
        true = int(x[::100].count_nonzero())
        return [name, int(x.count_nonzero()), true, f"{float(f(x)):.6f}", seconds(time)]

    for model, order in (("exact", "greedy"), ("separable", "greedy"), ("exact", "random")):
        result, time = warm(
            functools.partial(minimize, f, x0, lam=0.004, approximation=model, order=order), setting.device
        )
        rows.append(row(f"torchl0cd, {model}, {order} order", result.x, time))
    if (peer := in_child(peers.skscope, A, b, rows[0][1])) is not None:
        rows.append(row("skscope, with jit", torch.tensor(peer[0]).to(x0), peer[1]))
    return table(["solver", "features", "true features", "loss", "seconds"], rows)
