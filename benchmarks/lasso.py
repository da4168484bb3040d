"""adelie's lasso. It needs NumPy 1, so this module also runs as a server in an environment of its own."""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Timed, timed


def _path(Z: np.ndarray, y: np.ndarray, k: int, enough: float) -> Timed:
    """The weights' sizes (points, p) on the path that ends once k features are in.

    `y` is bool for the logistic lasso, or one-hot (n, classes) for softmax with a group for each feature.
    """
    import adelie

    Z = np.asfortranarray(Z, np.float64)
    family = adelie.glm.binomial if y.ndim == 1 else adelie.glm.multinomial
    glm = family(y.astype(np.float64))
    outputs = y.size // len(y)

    def has_enough(state: Any) -> bool:
        return state.betas.shape[0] > 0 and state.betas[-1].count_nonzero() >= k * outputs

    def solve() -> Any:
        return adelie.grpnet(Z, glm, early_exit=False, exit_cond=has_enough, progress_bar=False)

    state, time = timed(solve, enough=enough)
    weights = state.betas.toarray().reshape(-1, Z.shape[1], outputs)
    return Timed(np.linalg.norm(weights, axis=2), time)


def support(path: np.ndarray, k: int) -> np.ndarray:
    """The k largest weights at the first point that has as many, or else the last point's features."""
    reached = np.flatnonzero(np.count_nonzero(path, axis=1) >= k)
    sizes = path[reached[0] if len(reached) else -1]
    return (sizes > 0) & ((-sizes).argsort().argsort() < k)


@contextlib.contextmanager
def paths(python: Path | None) -> Iterator[Callable[..., Timed]]:
    """A function `(Z, y, k, enough=0)` that runs `_path` under `python`."""
    if python is None:
        raise FileNotFoundError("no adelie; pass --adelie")
    command = [python.absolute(), "-m", __name__]
    root = Path(__file__).parent.parent
    with subprocess.Popen(command, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:

        def path(Z: np.ndarray, y: np.ndarray, k: int, enough: float = 0) -> Timed:
            pickle.dump((Z, y, k, enough), server.stdin, protocol=4)
            server.stdin.flush()
            return pickle.load(server.stdout)

        yield path


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever adelie prints stays out of the answers
    while sys.stdin.buffer.peek():
        pickle.dump(_path(*pickle.load(sys.stdin.buffer)), answers, protocol=4)
        answers.flush()


if __name__ == "__main__":
    _serve()
