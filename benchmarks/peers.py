"""Calls to the peers, each for a child process. They get standardised data, prepared outside the timing."""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .datasets import Pair, standardised
from .harness import ENOUGH, L2, Timed, timed, warm

Load = Callable[[], Pair]
#: From standardised features and 0/1 labels to a support.
Pick = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Rivals(NamedTuple):
    """Each peer's supports (outputs, p) and time."""

    abess: Timed
    l0learn: Timed
    l0learn_swaps: Timed


def _each_output(data: Pair, pick: Pick, order: str, enough: float) -> Timed:
    """The supports (outputs, p) that `pick` finds, and the time for all. `order` is the peer's layout."""
    X, Y = data
    usable = np.ptp(X, axis=0) > 0
    Z = np.asarray(standardised(X[:, usable]), order=order)
    labels = Y.T.astype(float)
    found, time = timed(lambda: [pick(Z, y) for y in labels], enough=enough)
    supports = np.zeros((len(labels), X.shape[1]), bool)
    supports[:, usable] = found
    return Timed(supports, time)


def _abess(data: Pair, k: int, enough: float) -> Timed:
    from abess import LogisticRegression

    def pick(Z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return LogisticRegression(support_size=[k], alpha=[len(y) * L2 / 2]).fit(Z, y).coef_ != 0

    return _each_output(data, pick, "C", enough)


def abess_batch(load: Load, k: int, outputs: slice) -> Timed:
    X, Y = load()
    return _abess((X, Y[:, outputs]), k, ENOUGH)


def abess_supports(problems: Sequence[Pair], ks: Sequence[int]) -> list[list[np.ndarray]]:
    """For each problem and k, a support (p,)."""
    return [[_abess((X, y[:, None]), k, enough=0).result[0] for k in ks] for X, y in problems]


def _l0learn() -> Callable[..., np.ndarray]:
    """Load L0Learn. Returns a function `(Z, y, k, **options)` for the supports (points, p) of its path."""
    from fastsparsegams import fit

    # Returning its sparse path, fastsparsegams 0.2.0 reads as many bytes as the dense one would have, and
    # crashes if the heap ends before that. Padding glibc's heap (M_TOP_PAD) makes the read harmless.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-2, 1 << 28)
    ridge = {"penalty": "L0L2", "num_gamma": 1, "gamma_min": L2 / 2, "gamma_max": L2 / 2}

    def path(Z: np.ndarray, y: np.ndarray, k: int, **options: Any) -> np.ndarray:
        return fit(Z, y, max_support_size=k, **ridge, **options).coeffs[0].toarray().T != 0

    return path


def rivals(load: Load, ks: Sequence[int], enough: float) -> list[Rivals]:
    """abess and both of L0Learn's algorithms, for each k."""
    data = load()
    path = _l0learn()

    def l0learn(k: int, algorithm: str) -> Timed:
        def pick(Z: np.ndarray, y: np.ndarray) -> np.ndarray:
            supports = path(Z, 2 * y - 1, k, loss="Logistic", algorithm=algorithm)
            return supports[supports.sum(1) <= k][-1]

        return _each_output(data, pick, "F", enough)

    l0learn(ks[0], "CD")  # its first call is slow
    return [Rivals(_abess(data, k, enough), l0learn(k, "CD"), l0learn(k, "CDPSI")) for k in ks]


def l0learn_path(load: Load, k: int) -> Timed:
    X, y = load()
    Z = np.asfortranarray(standardised(X))
    y = y.astype(float)
    return warm(functools.partial(_l0learn(), Z, y, k, loss="SquaredError"), "cpu")


def dense_softmax(X: np.ndarray, y: np.ndarray) -> Timed:
    """scikit-learn's fitted model. Many ratios rest on its time, so it is repeated for longer."""
    from sklearn.linear_model import LogisticRegression

    Z = standardised(X).astype(np.float32)
    return timed(lambda: LogisticRegression(C=1 / (len(y) * L2), max_iter=1000).fit(Z, y), enough=9)


def skscope(A: np.ndarray, b: np.ndarray, k: int) -> Timed:
    import jax.numpy as jnp
    from skscope import ScopeSolver

    data = jnp.asarray(A), jnp.asarray(b)

    def loss(x: Any, data: Any) -> Any:
        return jnp.mean(jnp.sqrt(1 + (data[0] @ x - data[1]) ** 2) - 1)

    def solve() -> np.ndarray:
        return np.asarray(ScopeSolver(A.shape[1], k).solve(loss, data, jit=True))

    solve()
    return timed(solve)
