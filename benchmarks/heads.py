"""Softmax heads on Banking77, and the speed of a compact head."""

from __future__ import annotations

import functools

import numpy as np
import torch
from sklearn.feature_selection import f_classif

from torchl0cd import L0LogisticHead

from . import peers
from .datasets import banking, standardised
from .harness import Setting, in_child, seconds, table, warm
from .scoring import softmax_refit

METHODS = ("torchl0cd", "largest dense weights", "mean difference or ANOVA")


class Banking:
    def __init__(self, setting: Setting) -> None:
        self.device, ((X, self.y), (X_test, self.y_test)) = setting.device, banking(setting.data)
        self.Z, self.Z_test = standardised(X), standardised(X_test, X)
        self.data = [torch.from_numpy(part).to(self.device) for part in (X, self.y)]
        *self.dense, self.dense_time = in_child(peers.dense_softmax, X, self.y)
        self.differences = np.stack([self.Z[self.y == c].mean(0) for c in range(77)])
        usable = self.Z.any(0)
        self.anova = np.zeros(384)
        self.anova[usable] = f_classif(self.Z[:, usable], self.y)[0]

    def accuracy(self, weight: np.ndarray, bias: np.ndarray) -> float:
        return float(100 * np.mean((self.Z_test @ weight.T + bias).argmax(1) == self.y_test))

    def fit(self, budget: str, k: int) -> L0LogisticHead:
        return L0LogisticHead(384, 77, k=k, budget=budget, device=self.device).fit(*self.data)

    def scores(self, budget: str, k: int, head: L0LogisticHead) -> list[tuple[float, float]]:
        """The objective and test accuracy of each of the `METHODS`, after the common refit."""
        supports = [head.support.cpu().numpy()]
        for score in (
            np.abs(self.dense[0]),
            self.anova[None] if budget == "shared" else np.abs(self.differences),
        ):
            score = np.linalg.norm(score, axis=0, keepdims=True) if budget == "shared" else score
            rank = (-score).reshape(1 if budget == "total" else len(score), -1).argsort(1).argsort(1)
            supports.append(np.broadcast_to(rank.reshape(score.shape) < k, (77, 384)))
        refits = [softmax_refit(self.Z, self.y, support) for support in supports]
        return [(value, self.accuracy(weight, bias)) for value, weight, bias in refits]


def softmax(setting: Setting) -> str:
    bank, rows = Banking(setting), []
    for budget, k in (("per_output", 5), ("per_output", 10), ("shared", 16), ("shared", 32), ("total", 385)):
        head, time = warm(functools.partial(bank.fit, budget, k), setting.device)
        cells = [f"{value:.3f} / {right:.1f}%" for value, right in bank.scores(budget, k, head)]
        rows.append([f"{budget}, k = {k}", *cells, seconds(time), f"{time / bank.dense_time:.2f}"])
    right = bank.accuracy(*bank.dense)
    dense = f"scikit-learn's dense head reaches {right:.1f}% in {seconds(bank.dense_time)} s."
    return f"{table(['budget', *METHODS, 'our seconds', 'ours / dense fit'], rows)}\n\n{dense}"


def accuracy(setting: Setting) -> str:
    """Test accuracy against k: a plot if there is a place for one, and otherwise a table."""
    bank, sizes = (
        Banking(setting),
        {"per_output": (1, 2, 3, 5, 7, 10, 15), "shared": (4, 8, 12, 16, 24, 32, 48)},
    )
    curves = {
        budget: np.array([bank.scores(budget, k, bank.fit(budget, k)) for k in ks])[..., 1]
        for budget, ks in sizes.items()
    }
    if setting.plots is None:
        rows = [
            [budget, k, *row.round(1)] for budget in sizes for k, row in zip(sizes[budget], curves[budget])
        ]
        return table(["budget", "k", *METHODS], rows)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, budget, label in zip(axes, sizes, ("features per class", "features in all")):
        ax.plot(sizes[budget], curves[budget], marker="o", markersize=4, label=METHODS)
        ax.axhline(bank.accuracy(*bank.dense), color="0.4", linestyle=":", label="dense, 384 features")
        ax.set(xlabel=label, xticks=sizes[budget])
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="Banking77 test accuracy (%)")
    axes[1].legend(loc="lower right")
    figure.savefig(setting.plots / "accuracy.png", dpi=110)
    return "![Test accuracy against k on Banking77](accuracy.png)"


def compact(setting: Setting) -> str:
    torch.manual_seed(0)
    linear, rows = torch.nn.Linear(9216, 77, device=setting.device), []
    linear.weight.data[:, torch.randperm(9216)[32:]] = 0
    layers = linear, L0LogisticHead.from_linear(linear).compact()
    for batch in (1, 32, 1024):
        x = torch.randn(batch, 9216, device=setting.device)
        with torch.inference_mode():
            calls = (lambda layer=layer, x=x: [layer(x) for _ in range(50)] for layer in layers)
            dense, small = (warm(call, setting.device)[1] / 50 * 1e6 for call in calls)
        rows.append([batch, f"{dense:.0f}", f"{small:.0f}", f"{dense / small:.1f}x"])
    return table(["batch", "nn.Linear, microseconds", "compact(), microseconds", "speed-up"], rows)
