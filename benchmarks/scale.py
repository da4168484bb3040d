"""Memory, large data and compile time. Each measurement has a process of its own; memory needs Linux."""

from __future__ import annotations

import os
import re
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchl0cd import LeastSquares, fit_linear, minimize

from .datasets import banking
from .harness import Setting, in_child, seconds, table


def _status(field: str) -> float:
    """In MB."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _watched(call: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """The result, the time, and the heap before and at its peak. Mapped files are not heap."""
    readings, stop = [_status("RssAnon")], threading.Event()

    def watch() -> None:
        while not stop.wait(0.005):
            readings.append(_status("RssAnon"))

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        result = call()
    finally:
        stop.set()
        watcher.join()
    return result, time.perf_counter() - start, readings[0], max(readings)


def _load_kernels(loss: str) -> None:
    fit_linear(torch.randn(99, 60), torch.arange(99) % 2, loss=loss, k=2)


def _many_outputs(folder: Path, outputs: int) -> list[str]:
    X, y = banking(folder)[0]
    loss, y = ("logistic", y[:, None] == np.arange(outputs) % 77) if outputs else ("multinomial", y)
    _load_kernels(loss)
    _, duration, before, peak = _watched(lambda: fit_linear(X, y, loss=loss, k=10))
    title = f"Banking77, {outputs:,} binary outputs" if outputs else "Banking77, softmax"
    return [
        f"{title}, k = 10",
        f"{4 * X.size / 1e6:.0f}",
        f"{peak - before:.0f}",
        f"{_status('VmHWM'):.0f}",
        seconds(duration),
    ]


def _sparse() -> list[str]:
    rng, n, p = np.random.default_rng(0), 50_000, 65_536
    columns = rng.integers(p // 64, size=(n, 64)) + np.arange(0, p, p // 64)
    X = scipy.sparse.csr_array(
        (rng.exponential(size=64 * n).astype(np.float32), columns.ravel(), np.arange(n + 1) * 64), (n, p)
    )
    Y = np.stack([X[:, rng.choice(p, 16)].sum(1) > 0.2 for _ in range(20)], 1) ^ (rng.random((n, 20)) < 0.002)
    _load_kernels("logistic")
    _, duration, before, peak = _watched(lambda: fit_linear(X, Y, loss="logistic", k=16))
    title = "sparse 50,000 x 65,536, 64 non-zeros a row, 20 outputs, k = 16"
    return [
        title,
        f"{12 * X.nnz / 1e6:.0f}",
        f"{peak - before:.0f}",
        f"{_status('VmHWM'):.0f}",
        seconds(duration),
    ]


def memory(setting: Setting) -> str:
    rows = [in_child(_many_outputs, setting.data, outputs) for outputs in (0, 77, 770, 3850)]
    return table(
        ["fit, on the CPU", "X, MB", "extra heap, MB", "whole process, MB", "seconds"],
        [*rows, in_child(_sparse)],
    )


def _mapped_fit(folder: str, rows: int) -> tuple[float, float, float]:
    X, y = (np.load(Path(folder) / name, mmap_mode="r")[:rows] for name in ("X.npy", "y.npy"))
    _load_kernels("multinomial")
    fit, duration, _, peak = _watched(lambda: fit_linear(X, y, loss="multinomial", k=10))
    return float(fit.objective), duration, peak


def mapped(setting: Setting) -> str:
    rng, n = np.random.default_rng(0), 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        y, mixing = rng.integers(10, size=n), rng.standard_normal((32, 768), np.float32) / 8
        means = (rng.normal(size=(10, 768)) * (rng.random((10, 768)) < 0.04)).astype(np.float32) * 0.6
        X = np.lib.format.open_memmap(Path(folder) / "X.npy", "w+", np.float16, (n, 768))
        for labels, part in zip(np.split(y, 100), np.split(X, 100)):
            shared = rng.standard_normal((len(part), 32), np.float32) @ mixing
            part[:] = means[labels] + shared + rng.standard_normal(part.shape, np.float32)
        X.flush()
        np.save(Path(folder) / "y.npy", y)
        results = {rows: in_child(_mapped_fit, folder, rows) for rows in (n // 10, n)}
    rows = [
        [
            f"{size:,}",
            f"{value:.4f}",
            f"{heap:.0f}",
            seconds(duration),
            f"{duration / results[n // 10][1]:.1f}",
        ]
        for size, (value, duration, heap) in results.items()
    ]
    return table(["rows", "objective", "peak heap of the process, MB", "seconds", "growth"], rows)


def _first_calls() -> list[float]:
    X, y = torch.randn(200, 60), torch.arange(200) % 3
    calls = (
        lambda: fit_linear(X, y > 0, loss="logistic", k=3),
        lambda: fit_linear(X, y, loss="multinomial", k=3),
        lambda: minimize(LeastSquares(X, y), X[0], lam=1.0),
    )
    return [_watched(call)[1] for call in calls]


def compilation(setting: Setting) -> str:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        try:
            cold, cached = in_child(_first_calls), in_child(_first_calls)
        finally:
            del os.environ["NUMBA_CACHE_DIR"]
    names = ("fit_linear, logistic", "then softmax", "then minimize")
    return table(
        ["first call", "empty cache, seconds", "later processes, seconds"],
        zip(names, map(seconds, cold), map(seconds, cached)),
    )
