"""A `LinearFit` dressed as a fitted scikit-learn estimator, which is what a scorer takes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if

from .._losses import Loss
from .results import LinearFit


class Predictor(BaseEstimator):
    """A scorer cannot pass an offset, so `offset` is that of the rows to be scored."""

    def __init__(self, linear_fit: LinearFit, loss: Loss, offset: np.ndarray | None) -> None:
        self.linear_fit = linear_fit
        self.loss = loss
        self.offset = offset

    @property
    def coef_(self) -> np.ndarray:
        return self.linear_fit.weight.cpu().numpy()

    def _linear(self, X: Any) -> np.ndarray:
        """(n,) for one output, and otherwise (n, outputs)."""
        return self.linear_fit.predict(X, self.offset).squeeze(1).cpu().double().numpy()


class Regressor(RegressorMixin, Predictor):
    def predict(self, X: Any) -> np.ndarray:
        return self._linear(X) if self.loss.targets == "real" else np.exp(self._linear(X))


class Classifier(ClassifierMixin, Predictor):
    @property
    def classes_(self) -> Any:
        outputs = len(self.linear_fit.bias)
        if self.loss.targets == "class":
            return np.arange(outputs)
        return np.arange(2) if outputs == 1 else [np.arange(2)] * outputs

    def decision_function(self, X: Any) -> np.ndarray:
        logits = self._linear(X)
        two_classes = self.loss.targets == "class" and logits.shape[1] == 2
        return logits[:, 1] - logits[:, 0] if two_classes else logits

    def predict(self, X: Any) -> np.ndarray:
        logits = self._linear(X)
        return logits.argmax(1) if self.loss.targets == "class" else (logits > 0).astype(int)

    @available_if(lambda self: self.loss.soft_labels)
    def predict_proba(self, X: Any) -> np.ndarray:
        logits = self._linear(X)
        if self.loss.targets == "class":
            return softmax(logits, axis=1)
        return expit(np.stack([-logits, logits], 1) if logits.ndim == 1 else logits)


def as_estimator(fit: LinearFit, loss: Loss, offset: np.ndarray | None) -> Predictor:
    kind = Classifier if loss.targets in ("binary", "class") else Regressor
    return kind(fit, loss, offset)
