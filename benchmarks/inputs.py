"""Selecting the inputs of a small network: `L0InputLayer`, stochastic gates, and a linear fit."""

from __future__ import annotations

import gzip
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchl0cd import L0InputLayer, fit_linear

from . import datasets
from .harness import Setting, seconds, table, timed

BATCH = 128
LEARNING_RATE = 3e-3
#: The batches in which inputs are chosen, and all batches.
STEPS = 1700
TOTAL = 2400
#: The weights of the penalty on the mean gate that are tried.
GATE_PENALTIES = (0.3, 3.0)


class Task(NamedTuple):
    X: Tensor
    y: Tensor
    X_test: Tensor
    y_test: Tensor
    k: int
    hidden: int
    seeds: int


class Choice(NamedTuple):
    features: Tensor
    network: nn.Module | None  # the one that was trained while they were chosen


def _task(X: np.ndarray, y: np.ndarray, rows: int, device: str, **sizes: int) -> Task:
    """The first `rows` rows are for training, and give the mean and spread."""
    inputs = torch.from_numpy(datasets.standardised(X, X[:rows])).to(device, torch.float32)
    labels = torch.from_numpy(y.astype(np.int64).ravel()).to(device)
    return Task(inputs[:rows], labels[:rows], inputs[rows:], labels[rows:], **sizes)


def _madelon(setting: Setting) -> Task:
    return _task(*datasets.binary(setting.data, "madelon"), 2000, setting.device, k=10, hidden=64, seeds=3)


def _products(setting: Setting) -> Task:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 100))
    signal = X[:, 3] * X[:, 17] + X[:, 40] * X[:, 41] + X[:, 77] ** 2 - 1
    y = signal + 0.1 * rng.standard_normal(len(X)) > 0
    return _task(X, y, 4000, setting.device, k=5, hidden=64, seeds=3)


def _idx_bytes(folder: Path, kind: str, header: int) -> np.ndarray:
    files = [folder / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
    return np.frombuffer(b"".join(gzip.decompress(file.read_bytes())[header:] for file in files), np.uint8)


def _fashion(setting: Setting) -> Task:
    X = _idx_bytes(setting.data, "images-idx3", header=16).reshape(-1, 784)
    y = _idx_bytes(setting.data, "labels-idx1", header=8)
    return _task(X, y, 60_000, setting.device, k=50, hidden=67, seeds=1)


def _network(task: Task, *first: nn.Module) -> nn.Module:
    classes = int(task.y.max()) + 1
    return nn.Sequential(*first, nn.ReLU(), nn.Linear(task.hidden, classes)).to(task.X.device)


def _backward(network: nn.Module, task: Task, rows: int = BATCH) -> None:
    batch = torch.randint(len(task.X), (rows,), device=task.X.device)
    network.zero_grad()
    F.cross_entropy(network(task.X[batch]), task.y[batch]).backward()


def _accuracy(network: nn.Module, task: Task) -> float:
    return float((network.eval()(task.X_test).argmax(1) == task.y_test).float().mean())


def _retrained_accuracy(task: Task, features: Tensor) -> float:
    """That of a new network on these inputs alone, with a learning rate that falls to zero."""
    task = task._replace(X=task.X[:, features], X_test=task.X_test[:, features])
    network = _network(task, nn.Linear(len(features), task.hidden))
    optimiser = torch.optim.AdamW(network.parameters(), 1e-2)
    batches = 30 * len(task.X) // (2 * BATCH)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, batches)
    for _ in range(batches):
        _backward(network, task, 2 * BATCH)
        optimiser.step()
        schedule.step()
    return _accuracy(network, task)


def _by_input_layer(task: Task) -> Choice:
    layer = L0InputLayer(task.X.shape[1], task.hidden, k=task.k, steps=STEPS)
    network = _network(task, layer)
    optimiser = torch.optim.AdamW(network.parameters(), LEARNING_RATE)
    for _ in range(TOTAL):
        _backward(network, task)
        optimiser.step()
        layer.step()
    return Choice(layer.selected_features, network)


class _Gates(nn.Module):
    """Stochastic gates: each input is multiplied by a Gaussian variable that is clipped to [0, 1]."""

    NOISE = 0.5

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.full((inputs,), 0.5))
        self.fixed: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        if self.fixed is not None:
            return x * self.fixed
        return x * (self.mean + self.NOISE * torch.randn_like(self.mean)).clamp(0, 1)

    def share_open(self) -> Tensor:
        return torch.special.ndtr(self.mean / self.NOISE).mean()

    def keep_best(self, k: int) -> Tensor:
        features = self.mean.topk(k).indices
        self.fixed = torch.zeros_like(self.mean).index_fill(0, features, 1.0)
        return features


def _by_gates(penalty: float) -> Callable[[Task], Choice]:
    def choose(task: Task) -> Choice:
        gates = _Gates(task.X.shape[1])
        network = _network(task, gates, nn.Linear(task.X.shape[1], task.hidden))
        optimiser = torch.optim.AdamW(network.parameters(), LEARNING_RATE)
        for _ in range(STEPS):
            _backward(network, task)
            (penalty * gates.share_open()).backward()
            optimiser.step()
        features = gates.keep_best(task.k)
        for _ in range(TOTAL - STEPS):
            _backward(network, task)
            optimiser.step()
        return Choice(features, network)

    return choose


def _by_linear_fit(task: Task) -> Choice:
    loss = "multinomial" if task.y.max() > 1 else "logistic"
    fit = fit_linear(task.X, task.y, loss=loss, k=task.k, budget="shared", effort=0)
    return Choice(fit.support.any(0).nonzero()[:, 0], None)


def _cells(task: Task, choose: Callable[[Task], Choice], device: str) -> list[str]:
    as_trained = []
    retrained = []
    times = []
    for seed in range(task.seeds):
        torch.manual_seed(seed)
        choice, time = timed(lambda: choose(task), device, enough=0)
        times.append(time)
        retrained.append(_retrained_accuracy(task, choice.features))
        if choice.network is not None:
            as_trained.append(_accuracy(choice.network, task))
    accuracies = [f"{statistics.mean(scores):.1%}" if scores else "" for scores in (as_trained, retrained)]
    return [*accuracies, seconds(statistics.median(times))]


def network_inputs(setting: Setting) -> str:
    methods = {"L0InputLayer": _by_input_layer}
    methods |= {f"stochastic gates, penalty {penalty:g}": _by_gates(penalty) for penalty in GATE_PENALTIES}
    methods["fit_linear"] = _by_linear_fit
    rows = []
    for name, load in (("madelon", _madelon), ("products", _products), ("Fashion-MNIST", _fashion)):
        task = load(setting)
        for method, choose in methods.items():
            rows.append([name, task.k, method, *_cells(task, choose, setting.device)])
    return table(["data", "k", "chosen by", "accuracy", "retrained", "seconds"], rows)
