"""Calls to the peers, each for a child process. They get standardised data, prepared outside the timing."""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .datasets import Pair, standardised
from .harness import ENOUGH, timed

L2 = 1e-4
Load = Callable[[], Pair]


def _each_output(
    load: Load, outputs: slice, pick: Callable[..., np.ndarray], order: str, enough: float
) -> tuple[np.ndarray, float]:
    """The supports (outputs, p) that `pick` finds, and the time for all."""
    X, Y = load()
    usable = np.ptp(X, axis=0) > 0
    Z, labels = np.asarray(standardised(X[:, usable]), order=order), Y.T[outputs].astype(float)
    found, time = timed(lambda: [pick(Z, y) for y in labels], enough=enough)
    supports = np.zeros((len(labels), X.shape[1]), bool)
    supports[:, usable] = found
    return supports, time


def abess(
    load: Load, k: int, outputs: slice = slice(None), enough: float = ENOUGH
) -> tuple[np.ndarray, float]:
    from abess import LogisticRegression

    def pick(Z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return LogisticRegression(support_size=[k], alpha=[len(y) * L2 / 2]).fit(Z, y).coef_ != 0

    return _each_output(load, outputs, pick, "C", enough)


def _l0learn_path(Z: np.ndarray, y: np.ndarray, k: int, **options: Any) -> np.ndarray:
    """The supports (points, p) of L0Learn's path."""
    from fastsparsegams import fit

    # Returning its sparse path, fastsparsegams 0.2.0 reads as many bytes as the dense one would have, and
    # crashes if the heap ends before that. Padding glibc's heap (M_TOP_PAD) makes the read harmless.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-2, 1 << 28)
    ridge = {"penalty": "L0L2", "num_gamma": 1, "gamma_min": L2 / 2, "gamma_max": L2 / 2}
    return fit(Z, y, max_support_size=k, **ridge, **options).coeffs[0].toarray().T != 0


def l0learn(load: Load, k: int, swaps: bool, enough: float = ENOUGH) -> tuple[np.ndarray, float]:
    def pick(Z: np.ndarray, y: np.ndarray) -> np.ndarray:
        path = _l0learn_path(Z, 2 * y - 1, k, loss="Logistic", algorithm="CDPSI" if swaps else "CD")
        return path[path.sum(1) <= k][-1]

    return _each_output(load, slice(None), pick, "F", enough)


def all_three(load: Load, ks: Sequence[int], enough: float) -> list[list[tuple[np.ndarray, float]]]:
    """For each k: abess, L0Learn CD and L0Learn with swaps."""
    load = functools.cache(load)
    return [
        [abess(load, k, enough=enough), *(l0learn(load, k, swaps, enough) for swaps in (False, True))]
        for k in ks
    ]


def l0learn_path(load: Load, k: int) -> tuple[np.ndarray, float]:
    X, y = load()
    Z, y = np.asfortranarray(standardised(X)), y.astype(float)
    return timed(lambda: _l0learn_path(Z, y, k, loss="SquaredError"))


def dense_softmax(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    from sklearn.linear_model import LogisticRegression

    Z = standardised(X).astype(np.float32)
    model, time = timed(lambda: LogisticRegression(C=1 / (len(y) * L2), max_iter=1000).fit(Z, y), enough=9)
    return model.coef_, model.intercept_, time


def skscope(A: np.ndarray, b: np.ndarray, k: int) -> tuple[np.ndarray, float]:
    import jax.numpy as jnp
    from skscope import ScopeSolver

    data = jnp.asarray(A), jnp.asarray(b)

    def loss(x: Any, data: Any) -> Any:
        return jnp.mean(jnp.sqrt(1 + (data[0] @ x - data[1]) ** 2) - 1)

    def solve() -> np.ndarray:
        return np.asarray(ScopeSolver(A.shape[1], k).solve(loss, data, jit=True))

    solve()
    return timed(solve)
