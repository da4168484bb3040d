"""`L0Classifier` and `L0ClassifierCV`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from .._data.checks import one_of
from .._linear.results import LinearFit
from ._base import Problem, SparseModel
from ._cross_validated import CrossValidated
from ._targets import Targets, class_targets


def _is_logistic(estimator: Any) -> bool:
    return estimator.loss == "logistic"


class _Classifier(ClassifierMixin, SparseModel):
    def _targets(self, y: np.ndarray, options: dict[str, Any]) -> Targets:
        one_of("loss", options["loss"], ("logistic", "squared_hinge"))
        return class_targets(y, options)

    def _adopt(self, fit: LinearFit, problem: Problem) -> None:
        super()._adopt(fit, problem)
        self.classes_ = np.asarray(problem.targets.classes)

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The logits: (n,) for two classes, and (n, classes) for more."""
        scores = self._linear(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _class_logits(self, X: Any, offset: Any) -> np.ndarray:
        scores = self._linear(X, offset)
        return np.pad(scores, ((0, 0), (1, 0))) if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The most likely label of each row."""
        best = self._class_logits(X, offset).argmax(1)
        return self.classes_[best]

    @available_if(_is_logistic)
    def predict_log_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return log_softmax(self._class_logits(X, offset), axis=1)

    @available_if(_is_logistic)
    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """(n, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset=offset))


class L0Classifier(_Classifier):
    """A linear classifier on k features. The arguments are those of `torchl0cd.fit_linear`.

    With neither `k` nor `lam`, k is 10. `loss="logistic"` is softmax for more than two classes, and
    "squared_hinge" is one against the rest. `keep` may name the columns of a DataFrame.

    Attributes:
        coef_, support_: (1 or classes, features).
        intercept_, classes_, objective_.
        l2_: the ridge, which `l2="auto"` chooses.
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        lam: float | None = None,
        loss: str = "logistic",
        l2: float | str = 1e-4,
        budget: str = "per_output",
        effort: int = 1,
        groups: Any = None,
        keep: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        class_weight: Any = None,
        random_state: Any = 0,
        max_features: int | None = None,
        bounds: Any = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Any:
        """Fit on dense or sparse X, and labels of any type. `offset` is added to the logits."""
        return self._fit(X, y, sample_weight, offset)


class L0ClassifierCV(_Classifier, CrossValidated):
    """`L0Classifier` with k, and l2 if several are given, chosen by `torchl0cd.select_k`.

    `max_k` defaults to 20, and `cv` and `scoring` are as in scikit-learn. It also has `k_` and `selection_`.
    """

    def __init__(
        self,
        max_k: int | None = None,
        *,
        cv: Any = 5,
        rule: str = "min",
        loss: str = "logistic",
        l2: Any = 1e-4,
        budget: str = "per_output",
        effort: int = 1,
        groups: Any = None,
        keep: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        class_weight: Any = None,
        random_state: Any = 0,
        scoring: Any = None,
        max_features: int | None = None,
        bounds: Any = None,
    ) -> None:
        self._remember(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Any:
        """Choose k and fit. `groups` labels the rows for a splitter such as `GroupKFold`."""
        return self._fit(X, y, sample_weight, offset, groups)
