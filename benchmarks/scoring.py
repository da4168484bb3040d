"""The common solver that refits every tool's support. It shares no code with the package."""

from __future__ import annotations

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn import functional as F

from .datasets import standardised
from .peers import L2


def logistic_objective(X: np.ndarray, Y: np.ndarray, supports: np.ndarray) -> float:
    """The mean over outputs of the refitted objective."""
    values = []
    for y, support in zip(Y.T, supports):
        Z = standardised(X[:, support]) if support.any() else np.zeros((len(X), 1))
        model = LogisticRegression(
            C=1 / (len(y) * L2), solver="newton-cholesky", tol=1e-10, max_iter=200
        ).fit(Z, y)
        z = model.decision_function(Z)
        values.append(np.mean(np.logaddexp(0, z) - y * z) + L2 / 2 * np.sum(model.coef_**2))
    return float(np.mean(values))


def softmax_refit(Z: np.ndarray, y: np.ndarray, support: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The objective, weight and bias on standardised features."""
    used = support.any(0)
    data, labels, mask = (
        torch.tensor(Z[:, used], dtype=torch.float32),
        torch.tensor(y),
        torch.tensor(support[:, used]),
    )
    W, b = torch.zeros(mask.shape, requires_grad=True), torch.zeros(len(mask), requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [W, b], max_iter=500, history_size=30, tolerance_grad=1e-6, line_search_fn="strong_wolfe"
    )

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        value = F.cross_entropy(data @ (W * mask).T + b, labels) + L2 / 2 * W.square().sum()
        value.backward()
        return value

    optimiser.step(closure)
    weight = np.zeros(support.shape)
    weight[:, used] = W.detach().numpy()
    return closure().item(), weight, b.detach().numpy()
