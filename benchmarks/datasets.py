"""Real data from the data folder, and seeded synthetic data."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.signal
import scipy.sparse
from sklearn.datasets import make_classification
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import train_test_split

MINILM = "sentence-transformers/all-MiniLM-L6-v2"

Pair = tuple[np.ndarray, np.ndarray]


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def standardised(X: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """In float64, by the statistics of `like`. Constant columns become zero."""
    like = (X if like is None else like).astype(np.float64)
    spread = like.std(0)
    return (X - like.mean(0)) / np.where(spread > 0, spread, np.inf)


def split(data: Pair, train_size: float, seed: int) -> Split:
    """A stratified split. `train_size` is a number of rows or a share of them."""
    X, X_test, y, y_test = train_test_split(*data, train_size=train_size, stratify=data[1], random_state=seed)
    return Split(X, y, X_test, y_test)


def banking(folder: Path) -> tuple[Pair, Pair]:
    """The training and test embeddings of Banking77, with their classes."""
    data = np.load(folder / "banking77_minilm.npz")
    return (data["X_train"], data["y_train"].astype(np.int64)), (data["X_test"], data["y_test"])


def banking_split(folder: Path, rows_per_class: int | None = None) -> Split:
    (X, y), test = banking(folder)
    if rows_per_class is None:
        return Split(X, y, *test)
    rng = np.random.default_rng(0)
    drawn = [rng.choice(np.flatnonzero(y == label), rows_per_class, replace=False) for label in np.unique(y)]
    rows = np.concatenate(drawn)
    return Split(X[rows], y[rows], *test)


def banking_texts(folder: Path) -> list[str]:
    with (folder / "banking77_train.csv").open(newline="", encoding="utf-8") as file:
        return [row["text"] for row in csv.DictReader(file)]


def one_against_rest(folder: Path, name: str, classes: int) -> Pair:
    """Banking77's embeddings or its "neurons", with a bool column for each of the first classes."""
    X, y = banking(folder)[0]
    if name == "neurons":
        X = np.load(folder / "banking77_neurons.npy")
    return X, y[:, None] == np.arange(classes)


def probing_tasks(folder: Path) -> list[Pair]:
    files = sorted((folder / "probes").glob("*.npz"))
    if not files:
        raise FileNotFoundError(f"no {folder / 'probes'}; run python -m benchmarks.prepare")
    return [(task["X"], task["y"]) for task in map(np.load, files)]


def _genes(rows: int, features: int) -> Pair:
    """Few rows, and features that move in 30 modules, of which four decide the label."""
    rng = np.random.default_rng(0)
    modules = rng.normal(size=(rows, 30))
    X = modules[:, rng.integers(30, size=features)] * rng.normal(size=features)
    X += rng.normal(size=X.shape)
    return X, modules[:, :4].sum(1) + rng.normal(size=rows) > 0


def _banking_words(folder: Path) -> Pair:
    counts = CountVectorizer(ngram_range=(1, 2), min_df=3).fit_transform(banking_texts(folder)[::3])
    classes = banking(folder)[0][1]
    return counts.toarray(), classes[::3] % 2


def _matlab(file: Path) -> Pair:
    if not file.exists():
        raise FileNotFoundError(f"no {file}")
    data = scipy.io.loadmat(file)
    return data["X"], data["Y"].ravel()


def binary(folder: Path, name: str) -> Pair:
    """float32 features and bool labels (n, 1): the last class against the others."""
    if name == "synthetic clusters":  # madelon's own generator
        X, y = make_classification(
            2000, 1000, n_informative=8, n_redundant=20, n_clusters_per_class=4, random_state=0
        )
    elif name == "synthetic genes":
        X, y = _genes(120, 12_000)
    elif name == "synthetic genes, small":
        X, y = _genes(62, 2000)
    elif name == "Banking77 words":
        X, y = _banking_words(folder)
    else:
        X, y = _matlab(folder / f"{name}.mat")
    return np.ascontiguousarray(X, np.float32), (y == y.max())[:, None]


def least_squares(p: int) -> Pair:
    """1,000 rows, correlation 0.3^|i - j|, 50 evenly spaced unit weights, signal-to-noise ratio 5."""
    rng = np.random.default_rng(0)
    X = scipy.signal.lfilter([0.91**0.5], [1, -0.3], rng.standard_normal((1000, p + 20), np.float32))
    X = np.ascontiguousarray(X[:, 20:], np.float32)
    signal = X[:, :: p // 50].sum(1)
    return X, signal + signal.std() / 5**0.5 * rng.standard_normal(1000, np.float32)


def correlated(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Normal features whose correlation is rho^|i - j|."""
    index = np.arange(shape[-1])
    correlation = rho ** abs(index[:, None] - index)
    return rng.normal(size=shape) @ np.linalg.cholesky(correlation).T


def sparse_activations() -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """50,000 x 65,536 with 64 non-zeros a row, and 20 concepts that are each planted in 16 columns."""
    rng = np.random.default_rng(0)
    n = 50_000
    p = 65_536
    columns = rng.integers(p // 64, size=(n, 64)) + np.arange(0, p, p // 64)
    values = rng.exponential(size=64 * n).astype(np.float32)
    X = scipy.sparse.csr_array((values, columns.ravel(), np.arange(n + 1) * 64), (n, p))
    concepts = np.stack([X[:, rng.choice(p, 16)].sum(1) > 0.2 for _ in range(20)], 1)
    return X, concepts ^ (rng.random((n, 20)) < 0.002)


def fill_with_classes(X: np.ndarray, classes: int) -> np.ndarray:
    """Fill X with correlated noise around class means in 4% of the columns, and return the labels."""
    rng = np.random.default_rng(0)
    n, p = X.shape
    y = rng.integers(classes, size=n)
    mixing = rng.standard_normal((32, p), np.float32) / 8
    means = (rng.normal(size=(classes, p)) * (rng.random((classes, p)) < 0.04)).astype(np.float32) * 0.6
    for labels, part in zip(np.split(y, 100), np.split(X, 100)):
        shared = rng.standard_normal((len(part), 32), np.float32) @ mixing
        part[:] = means[labels] + shared + rng.standard_normal(part.shape, np.float32)
    return y
