"""Binary logistic problems and least-squares paths, beside abess, L0Learn and brute force."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import torch

from torchl0cd import fit_linear, fit_path

from . import datasets, peers
from .harness import CORES, ENOUGH, Setting, in_child, in_children, seconds, table, warm
from .scoring import logistic_objective

SINGLE = {
    "madelon": (5, 15),
    "arcene": (20, 8),
    "BASEHOCK": (20, 8),
    "Prostate-GE": (5, 3),
    "Banking77 words": (20,),
    "synthetic clusters": (10,),
    "synthetic genes": (8,),
    "synthetic genes, small": (5,),
}


def our_fit(
    data: datasets.Pair, k: int, effort: int, device: str, enough: float = ENOUGH
) -> tuple[np.ndarray, float]:
    X, Y = (torch.from_numpy(part).to(device) for part in data)
    fit, time = warm(lambda: fit_linear(X, Y, loss="logistic", k=k, effort=effort), device, enough)
    return fit.support.cpu().numpy(), time


def _cell(data: datasets.Pair, result: Any) -> str:
    return (
        "did not run"
        if result is None
        else f"{logistic_objective(*data, result[0]):.5f} / {seconds(result[1])}"
    )


def _speed_up(ours: Any, *others: Any) -> str:
    times = [other[1] for other in others if other is not None]
    return f"{min(times) / ours[1]:.1f}x" if times else ""


def batches(setting: Setting) -> str:
    rows = []
    for name, classes in (("Banking77", 77), ("neurons", 8)):
        if name == "neurons" and not (setting.data / "banking77_neurons.npy").exists():
            continue
        load = functools.partial(datasets.one_against_rest, setting.data, name, classes)
        data = load()
        shares = [slice(i * classes // CORES, (i + 1) * classes // CORES) for i in range(CORES)]
        parts = in_children(peers.abess, [(load, 10, share) for share in shares if share.start < share.stop])
        abess = parts and (np.concatenate([part[0] for part in parts]), max(part[1] for part in parts))
        ours = our_fit(data, 10, 1, setting.device)
        rows.append(
            [f"{name}, {classes} classes", _cell(data, ours), _cell(data, abess), _speed_up(ours, abess)]
        )
    return table(["k = 10", "torchl0cd", "abess, a process per core", "speed-up"], rows)


def single(setting: Setting) -> str:
    rows = []
    jobs = [
        (name, k, functools.partial(datasets.binary, setting.data, name))
        for name in SINGLE
        for k in SINGLE[name]
    ]
    jobs.append(
        (
            "Banking77, 4 classes",
            10,
            functools.partial(datasets.one_against_rest, setting.data, "Banking77", 4),
        )
    )
    for name, k, load in jobs:
        data = load()
        ours = [our_fit(data, k, effort, setting.device) for effort in (1, 2)]
        others = [
            in_child(peers.abess, load, k),
            *(in_child(peers.l0learn, load, k, swaps) for swaps in (False, True)),
        ]
        cells = [_cell(data, result) for result in (*ours, *others)]
        title = f"{name} ({len(data[0]):,} x {data[0].shape[1]:,})"
        rows.append([title, k, *cells, _speed_up(ours[0], *others[:2]), _speed_up(ours[1], others[2])])
    tools = ["default", "effort=2", "abess", "L0Learn CD", "L0Learn swaps"]
    return table(
        ["data", "k", *tools, "default over the faster of abess and CD", "effort=2 over swaps"], rows
    )


def path(setting: Setting) -> str:
    rows, first = [], None
    for p in (10_000, 100_000):
        load, true = functools.partial(datasets.least_squares, p), np.arange(p) % (p // 50) == 0
        X, y = (torch.from_numpy(part).to(setting.device) for part in load())
        ours, time = warm(functools.partial(fit_path, X, y, loss="squared", max_k=100), setting.device)
        first, peer = first or time, in_child(peers.l0learn_path, load, 100)
        found = f"{int(ours[50].support[0].cpu().numpy()[true].sum())} of 50"
        theirs = "did not run" if peer is None else f"{seconds(peer[1])} ({len(peer[0])} points)"
        rows.append(
            [
                f"1,000 x {p:,}",
                seconds(time),
                found,
                theirs,
                _speed_up((ours, time), peer),
                f"{time / first:.1f}",
            ]
        )
    header = [
        "size",
        "our seconds (101 points)",
        "true features at k = 50",
        "L0Learn CD, seconds",
        "speed-up",
        "growth",
    ]
    return table(header, rows)


def optimum(setting: Setting) -> str:
    rows = []
    for rho, k in ((0.9, 4), (0.95, 6), (0.99, 8)):
        X, y = datasets.correlated(16, 50, rho, k, 200)
        subsets, best = np.array(list(itertools.combinations(range(16), k))), []
        for Z, target in zip(map(datasets.standardised, X), y - y.mean(1, keepdims=True)):
            gram, pull = Z.T @ Z / 50 + peers.L2 * np.eye(16), (target @ Z / 50)[subsets, None]
            gains = (pull * np.linalg.solve(gram[subsets[:, :, None], subsets[:, None]], pull)).sum((1, 2))
            best.append(0.5 * (np.mean(target**2) - gains.max()))
        data = [torch.from_numpy(part).to(setting.device) for part in (X, y)]
        found = (
            fit_linear(*data, loss="squared", k=k, effort=effort).objective[:, 0].cpu() for effort in range(4)
        )
        rows.append(
            [rho, k, *(f"{np.mean(value.numpy() <= np.array(best) * (1 + 1e-9)):.1%}" for value in found)]
        )
    return table(["correlation", "k", "effort=0", "default", "effort=2", "effort=3"], rows)
