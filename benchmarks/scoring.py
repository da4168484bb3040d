"""The common solver that refits every tool's support. It shares no code with the package."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn import functional as F

from .datasets import Split, standardised
from .harness import L2


class Scores(NamedTuple):
    """Accuracy in percent, and log-loss."""

    accuracy: float
    log_loss: float

    def __str__(self) -> str:
        return f"{self.accuracy:.1f}% / {self.log_loss:.3f}"


def scores(logits: np.ndarray, y: np.ndarray) -> Scores:
    """Of logits (n, classes), or (n, 1) for two classes."""
    if logits.shape[1] == 1:
        logits = np.hstack([np.zeros_like(logits), logits])
    log_loss = F.cross_entropy(torch.tensor(logits), torch.tensor(y).long())
    return Scores(100 * float(np.mean(logits.argmax(1) == y)), float(log_loss))


def largest(score: np.ndarray, k: int) -> np.ndarray:
    """A mask of the k largest scores along the last axis."""
    return (-score).argsort(-1).argsort(-1) < k


def logistic_objective(X: np.ndarray, Y: np.ndarray, supports: np.ndarray) -> float:
    """The mean over outputs of the refitted objective."""
    values = []
    for y, support in zip(Y.T, supports):
        Z = standardised(X[:, support]) if support.any() else np.zeros((len(X), 1))
        model = LogisticRegression(C=1 / (len(y) * L2), solver="newton-cholesky", tol=1e-10, max_iter=200)
        z = model.fit(Z, y).decision_function(Z)
        values.append(np.mean(np.logaddexp(0, z) - y * z) + L2 / 2 * np.sum(model.coef_**2))
    return float(np.mean(values))


class Head(NamedTuple):
    """A softmax head on the raw features."""

    weight: np.ndarray
    bias: np.ndarray

    @classmethod
    def from_standardised(cls, weight: np.ndarray, bias: np.ndarray, X: np.ndarray) -> Head:
        spread = X.std(0, dtype=np.float64)
        raw = weight / np.where(spread > 0, spread, np.inf)
        return cls(raw, bias - raw @ X.mean(0, dtype=np.float64))

    def logits(self, X: np.ndarray) -> np.ndarray:
        return X.astype(np.float64) @ self.weight.T + self.bias

    def objective(self, data: Split) -> float:
        ridge = L2 / 2 * np.sum(self.weight**2 * data.X.var(0, dtype=np.float64))
        return scores(self.logits(data.X), data.y).log_loss + ridge

    def test_scores(self, data: Split) -> Scores:
        return scores(self.logits(data.X_test), data.y_test)


def softmax_refit(data: Split, support: np.ndarray, l2: float = L2) -> Head:
    """The best head on `support`, (classes, p)."""
    used = support.any(0)
    Z = torch.tensor(standardised(data.X[:, used]), dtype=torch.float32)
    labels = torch.tensor(data.y)
    mask = torch.tensor(support[:, used])
    W = torch.zeros(mask.shape, requires_grad=True)
    bias = torch.zeros(len(mask), requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [W, bias], max_iter=300, history_size=20, tolerance_grad=2e-5, line_search_fn="strong_wolfe"
    )

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        value = F.cross_entropy(F.linear(Z, W * mask, bias), labels) + l2 / 2 * W.square().sum()
        value.backward()
        return value

    optimiser.step(closure)
    weight = np.zeros(support.shape)
    weight[:, used] = W.detach().numpy()
    return Head.from_standardised(weight, bias.detach().numpy(), data.X)
