"""Binary logistic problems, in batches and alone, beside abess and L0Learn."""

from __future__ import annotations

import functools
import statistics

import numpy as np
import torch

from torchl0cd import fit_linear

from . import datasets, peers
from .harness import CORES, MISSING, Setting, Timed, in_child, in_children, ratio, seconds, table, warm
from .scoring import logistic_objective

#: The sizes k for each data set. The geometric mean is over the rows of the first group.
PUBLIC = {"madelon": (5, 15), "arcene": (20, 8), "BASEHOCK": (20, 8), "Prostate-GE": (5, 3)}
OTHERS = {
    "Banking77 words": (20,),
    "synthetic clusters": (10,),
    "synthetic genes": (8,),
    "synthetic genes, small": (5,),
}
#: Single problems are many and quick, so each is repeated for only this many seconds.
BRIEFLY = 0.4


def _our_supports(data: datasets.Pair, k: int, effort: int, device: str) -> Timed:
    X = torch.from_numpy(data[0]).to(device)
    Y = torch.from_numpy(data[1]).to(device)
    fit, time = warm(lambda: fit_linear(X, Y, loss="logistic", k=k, effort=effort), device, BRIEFLY)
    return Timed(fit.support.cpu().numpy(), time)


def _refitted(data: datasets.Pair, supports: Timed) -> Timed:
    """The objective in place of the supports."""
    return Timed(logistic_objective(*data, supports.result), supports.time)


def _cell(objective: Timed) -> str:
    return f"{objective.result:.5f} / {seconds(objective.time)}"


def _abess_on_every_core(load: peers.Load, k: int, outputs: int) -> Timed | None:
    shares = [part for part in np.array_split(np.arange(outputs), CORES) if len(part)]
    parts = in_children(peers.abess_batch, [(load, k, slice(part[0], part[-1] + 1)) for part in shares])
    if parts is None:
        return None
    return Timed(np.concatenate([part.result for part in parts]), max(part.time for part in parts))


def batches(setting: Setting) -> str:
    rows = []
    for name, classes in (("Banking77", 77), ("neurons", 8)):
        if name == "neurons" and not (setting.data / "banking77_neurons.npy").exists():
            continue
        load = functools.partial(datasets.one_against_rest, setting.data, name, classes)
        data = load()
        abess = _abess_on_every_core(load, 10, classes)
        ours = _refitted(data, _our_supports(data, 10, 1, setting.device))
        if abess is None:
            theirs = [MISSING, ""]
        else:
            theirs = [_cell(_refitted(data, abess)), f"{abess.time / ours.time:.1f}x"]
        rows.append([f"{name}, {classes} classes", _cell(ours), *theirs])
    return table(["k = 10", "torchl0cd", "abess, a process per core", "speed-up"], rows)


def single(setting: Setting) -> str:
    rows = []
    time_ratios = []
    objective_ratios = []
    for name, ks in (PUBLIC | OTHERS).items():
        load = functools.partial(datasets.binary, setting.data, name)
        data = load()
        n, p = data[0].shape
        rivals = in_child(peers.rivals, load, ks, BRIEFLY) or [None] * len(ks)
        for k, supports in zip(ks, rivals):
            ours = _refitted(data, _our_supports(data, k, 1, setting.device))
            harder = _refitted(data, _our_supports(data, k, 2, setting.device))
            row = [f"{name} ({n:,} x {p:,})", k, _cell(ours), _cell(harder)]
            if supports is None:
                rows.append([*row, *[MISSING] * 3, "", ""])
                continue
            theirs = peers.Rivals(*(_refitted(data, found) for found in supports))
            fastest = min(theirs.abess.time, theirs.l0learn.time)
            lowest = min(theirs.abess.result, theirs.l0learn.result)
            rows.append([*row, *map(_cell, theirs), ratio(ours.time, fastest), f"{ours.result / lowest:.3f}"])
            if name in PUBLIC:
                time_ratios.append(ours.time / fastest)
                objective_ratios.append(ours.result / lowest)

    tools = ["default", "effort=2", "abess", "L0Learn CD", "L0Learn swaps"]
    text = table(["data", "k", *tools, "time ratio", "objective ratio"], rows)
    if not time_ratios:
        return text
    return (
        f"{text}\n\nOver the first {len(time_ratios)} rows, the time ratio has a geometric mean of "
        f"{statistics.geometric_mean(time_ratios):.2f} and is at most {max(time_ratios):.2f}. "
        f"The objective ratio is at most {max(objective_ratios):.3f}."
    )
