"""The time of first calls. This module must not import torch, since its children time that import."""

from __future__ import annotations

import functools
import os
import tempfile
import time
from unittest import mock

from .harness import Setting, in_child, ratio, seconds, table, timed

IMPORT = "import torch"


def _time_first_calls() -> dict[str, float]:
    start = time.perf_counter()
    import torch

    torch_imported = time.perf_counter()
    from torchl0cd import LeastSquares, fit_linear, minimize

    times = {IMPORT: torch_imported - start, "import torchl0cd": time.perf_counter() - torch_imported}
    torch.manual_seed(0)
    X = torch.randn(2000, 200)
    y = (X[:, :10] + torch.randn(2000, 10)).argmax(1)
    calls = {
        "softmax in float32": functools.partial(fit_linear, X, y, loss="multinomial", k=5),
        "then logistic in float64": functools.partial(fit_linear, X.double(), y < 5, loss="logistic", k=5),
        "then minimize": functools.partial(minimize, LeastSquares(X, y), torch.zeros(200), lam=100.0),
    }
    return times | {name: timed(call, enough=0).time for name, call in calls.items()}


def first_calls(setting: Setting) -> str:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        empty = in_child(_time_first_calls)
        filled = in_child(_time_first_calls)
    rows = [
        [name, seconds(empty[name]), ratio(empty[name], empty[IMPORT]), seconds(filled[name])]
        for name in empty
    ]
    return table(
        ["first call", "empty cache, seconds", "over `import torch`", "later processes, seconds"], rows
    )
