"""How often the single problems' results hold on random parts of the same data, and at other k."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from . import datasets, peers
from .harness import Setting, in_child, table
from .scoring import logistic_objective
from .single import SINGLE, our_fit

SEEDS, KS = range(100, 105), (5, 10, 20)
#: There are many problems, so each call is repeated for only this many seconds.
BRIEFLY = 0.2


def _ratios(setting: Setting, name: str) -> Iterator[list[float]]:
    """For each problem, our objective over the peers' best and our speed-up: by default, then at effort=2."""
    for seed in SEEDS:
        load = functools.partial(datasets.resampled, setting.data, name, seed)
        data = load()
        for k, others in zip(KS, in_child(peers.all_three, load, KS, BRIEFLY) or []):
            results = [*(our_fit(data, k, effort, setting.device, BRIEFLY) for effort in (1, 2)), *others]
            value, time = np.array(
                [(logistic_objective(*data, support), time) for support, time in results]
            ).T
            yield [
                value[0] / value[2:4].min(),
                time[2:4].min() / time[0],
                value[1] / value[2:].min(),
                time[4] / time[1],
            ]


def _cells(objective: np.ndarray, speed_up: np.ndarray, allowed: float) -> list[str]:
    higher = f"{(objective > allowed).sum()} ({np.median(objective):.3f}, {objective.max():.4f})"
    return [higher, f"{(speed_up < 1).sum()} ({np.median(speed_up):.1f}x, {speed_up.min():.1f}x)"]


def resampled(setting: Setting) -> str:
    rows = []
    for name in SINGLE:
        ratios = np.array(list(_ratios(setting, name))).T
        cells = (
            [*_cells(*ratios[:2], 1 + 1e-9), *_cells(*ratios[2:], 1.001)]
            if len(ratios)
            else ["did not run"] * 4
        )
        rows.append([name, ratios.shape[-1], *cells])
    header = [
        "default: higher objective",
        "default: slower",
        "effort=2: over 0.1% higher",
        "effort=2: slower",
    ]
    return table(["data", "problems", *header], rows)
