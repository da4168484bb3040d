"""`L0Classifier` and `L0ClassifierCV`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from .._data.checks import one_of
from ._base import CrossValidated, SparseModel


def _is_logistic(estimator: Any) -> bool:
    return estimator.loss == "logistic"


class _Classifier(ClassifierMixin, SparseModel):
    classes_: np.ndarray

    def _prepare(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        one_of("loss", options["loss"], ("logistic", "squared_hinge"))
        classes, targets = self._classes(y, options)
        return targets, {"classes_": classes}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit on dense or sparse X, and labels of any type."""
        return self._fit(X, y, sample_weight)

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits: (n,) for two classes, and (n, classes) for more."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _class_logits(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        return np.pad(scores, ((0, 0), (1, 0))) if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most likely label of each row."""
        best = self._class_logits(X).argmax(1)
        return self.classes_[best]

    @available_if(_is_logistic)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return log_softmax(self._class_logits(X), axis=1)

    @available_if(_is_logistic)
    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))


class L0Classifier(_Classifier):
    """A linear classifier on k features. The arguments are those of `torchl0cd.fit_linear`.

    With neither `k` nor `lam`, k is 10. `loss="logistic"` is softmax for more than two classes, and
    "squared_hinge" is one against the rest. `keep` may name the columns of a DataFrame.

    Attributes:
        coef_, support_: (1 or classes, features).
        intercept_, classes_, objective_.
    """

    def __init__(
        self, k: int | None = None, *, lam: float | None = None, loss: str = "logistic", l2: float = 1e-4,
        budget: str = "per_output", effort: int = 1, groups: Any = None, keep: Any = None,
        nonnegative: bool = False, fit_intercept: bool = True, standardize: bool = True,
        class_weight: Any = None, random_state: Any = 0,
    ) -> None:  # fmt: skip
        self._remember(locals())


class L0ClassifierCV(_Classifier, CrossValidated):
    """`L0Classifier` with k, and l2 if several are given, chosen by `torchl0cd.select_k`.

    `max_k` defaults to 20, and `cv` is as in scikit-learn. It also has `k_`, `l2_` and `selection_`.
    """

    def __init__(
        self, max_k: int | None = None, *, cv: Any = 5, rule: str = "min", loss: str = "logistic",
        l2: Any = 1e-4, budget: str = "per_output", effort: int = 1, groups: Any = None, keep: Any = None,
        nonnegative: bool = False, fit_intercept: bool = True, standardize: bool = True,
        class_weight: Any = None, random_state: Any = 0,
    ) -> None:  # fmt: skip
        self._remember(locals())
