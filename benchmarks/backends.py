"""The torch back end, which is what a GPU runs: its time on the CPU, its operations and its host syncs."""

from __future__ import annotations

import functools
import sys
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchl0cd import fit_linear

from . import datasets
from .harness import Setting, in_child, ratio, seconds, table, timed, warm

#: As on CUDA, where the default workspace is this large.
COUNTED = {"backend": "torch", "workspace_mb": 1024}


class Operations(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def _host_syncs(data: datasets.Pair, options: dict[str, Any]) -> int:
    """Counted on the tests' simulated device, which needs a process of its own."""
    sys.path.append(str(Path(__file__).parent.parent / "tests" / "programs"))
    from simulated_device import DEVICE, syncs

    X, y = (torch.from_numpy(part).to(DEVICE) for part in data)
    before = syncs[0]
    fit_linear(X, y, **options, **COUNTED)
    return syncs[0] - before


def _row(data: datasets.Pair, **options: Any) -> list[str]:
    fit = functools.partial(fit_linear, *map(torch.from_numpy, data), **options)
    with Operations() as operations:
        fit(**COUNTED)
    default = warm(fit, "cpu")
    in_torch = timed(functools.partial(fit, backend="torch"))
    cells = [f"{run.result.objective.mean():.5f} / {seconds(run.time)}" for run in (default, in_torch)]
    syncs = in_child(_host_syncs, data, options)
    return [*cells, ratio(in_torch.time, default.time), f"{operations.count:,}", f"{syncs:,}"]


def torch_backend(setting: Setting) -> str:
    probes = datasets.one_against_rest(setting.data, "Banking77", 77)
    classes = datasets.banking(setting.data)[0]
    rows = [
        ["77 probes, k = 10", *_row(probes, loss="logistic", k=10)],
        ["softmax, 5 per class", *_row(classes, loss="multinomial", k=5)],
    ]
    return table(["Banking77", "default", "torch", "torch / default", "operations", "host syncs"], rows)
