"""Real data from the data folder, and seeded synthetic data."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np
import scipy.io
import scipy.signal
from sklearn.datasets import make_classification
from sklearn.feature_extraction.text import CountVectorizer

Pair = tuple[np.ndarray, np.ndarray]


def standardised(X: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """In float64, by the statistics of `like`. Constant columns become zero."""
    like = (X if like is None else like).astype(np.float64)
    spread = like.std(0)
    return (X - like.mean(0)) / np.where(spread > 0, spread, np.inf)


def banking(folder: Path) -> tuple[Pair, Pair]:
    data = np.load(folder / "banking77_minilm.npz")
    return (data["X_train"], data["y_train"].astype(np.int64)), (data["X_test"], data["y_test"])


def banking_texts(folder: Path) -> list[str]:
    with (folder / "banking77_train.csv").open(newline="", encoding="utf-8") as file:
        return [row["text"] for row in csv.DictReader(file)]


def one_against_rest(folder: Path, name: str, classes: int) -> Pair:
    X, y = banking(folder)[0]
    return np.load(folder / "banking77_neurons.npy") if name == "neurons" else X, y[:, None] == np.arange(
        classes
    )


def binary(folder: Path, name: str) -> Pair:
    """float32 features and bool labels (n, 1)."""
    rng = np.random.default_rng(0)
    if name == "synthetic clusters":  # madelon's own generator
        X, y = make_classification(
            2000, 1000, n_informative=8, n_redundant=20, n_clusters_per_class=4, random_state=0
        )
    elif name.startswith("synthetic genes"):  # few rows, and features that move in modules
        n, p = (62, 2000) if "small" in name else (120, 12_000)
        factors = rng.normal(size=(n, 30))
        X = factors[:, rng.integers(30, size=p)] * rng.normal(size=p) + rng.normal(size=(n, p))
        y = factors[:, :4].sum(1) + rng.normal(size=n) > 0
    elif name == "Banking77 words":
        X = CountVectorizer(ngram_range=(1, 2), min_df=3).fit_transform(banking_texts(folder)[::3]).toarray()
        y = banking(folder)[0][1][::3] % 2
    else:
        if not (file := folder / f"{name}.mat").exists():
            raise FileNotFoundError(f"no {file}")
        data = scipy.io.loadmat(file)
        X, y = data["X"], data["Y"].ravel()
    return np.ascontiguousarray(X, np.float32), (y == y.max())[:, None]


def resampled(folder: Path, name: str, seed: int) -> Pair:
    """About 80% of the rows and 70% of the columns of `binary`."""
    (X, y), rng = binary(folder, name), np.random.default_rng(seed)
    rows, columns = rng.random(len(X)) < 0.8, rng.random(X.shape[1]) < 0.7
    return np.ascontiguousarray(X[rows][:, columns]), y[rows]


def least_squares(p: int) -> Pair:
    """1,000 rows, correlation 0.3^|i - j|, 50 evenly spaced unit weights, signal-to-noise ratio 5."""
    rng = np.random.default_rng(0)
    X = scipy.signal.lfilter([0.91**0.5], [1, -0.3], rng.standard_normal((1000, p + 20), np.float32))
    X = np.ascontiguousarray(X[:, 20:], np.float32)
    signal = X[:, :: p // 50].sum(1)
    return X, signal + signal.std() / 5**0.5 * rng.standard_normal(1000, np.float32)


def correlated(p: int, n: int, rho: float, active: int, count: int) -> Pair:
    """`count` small regressions with correlation rho^|i - j| and signal-to-noise ratio 3."""
    rng, index = np.random.default_rng(0), np.arange(p)
    X = rng.normal(size=(count, n, p)) @ np.linalg.cholesky(rho ** abs(index[:, None] - index)).T
    signal = (X @ (rng.normal(size=(count, p, 1)) * (rng.random((count, p, 1)).argsort(1) < active)))[..., 0]
    return X, signal + signal.std(1, keepdims=True) / 3**0.5 * rng.normal(size=signal.shape)
