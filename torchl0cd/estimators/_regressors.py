"""`L0Regressor` and `L0RegressorCV`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from .._data.checks import one_of
from .._linear.results import LinearFit
from .._losses import LOSSES, REGRESSION
from ._base import Problem, SparseModel
from ._cross_validated import CrossValidated
from ._targets import Targets


class _Regressor(MultiOutputMixin, RegressorMixin, SparseModel):
    loss: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._has_log_link()
        return tags

    def _has_log_link(self) -> bool:
        return self.loss in REGRESSION and LOSSES[self.loss].targets != "real"

    def _targets(self, y: np.ndarray, options: dict[str, Any]) -> Targets:
        one_of("loss", self.loss, REGRESSION)
        return Targets(y, {})

    def _adopt(self, fit: LinearFit, problem: Problem) -> None:
        super()._adopt(fit, problem)
        if problem.y.ndim == 1:
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_[0]
            self.support_ = self.support_[0]

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The predicted mean, shaped as y was. `offset` is added to the linear output, as in `fit`."""
        scores = self._linear(X, offset)
        return np.exp(scores) if self._has_log_link() else scores


class L0Regressor(_Regressor):
    """A linear regression on k features. The arguments are those of `torchl0cd.fit_linear`.

    With neither `k` nor `lam`, k is 10. `loss` is "squared", "huber", "poisson" or "gamma". `keep` may name
    the columns of a DataFrame.

    Attributes:
        coef_, support_: (features,), or (outputs, features) for a 2-D y.
        intercept_, objective_.
        l2_: the ridge, which `l2="auto"` chooses: an array if there are several outputs.
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        lam: float | None = None,
        loss: str = "squared",
        l2: float | str = 1e-4,
        budget: str = "per_output",
        effort: int = 1,
        groups: Any = None,
        keep: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        huber_delta: float | str = 1.0,
        random_state: Any = 0,
        max_features: int | None = None,
        bounds: Any = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Any:
        """Fit on dense or sparse X, and y of shape (n,) or (n, outputs). `offset` may be a log exposure."""
        return self._fit(X, y, sample_weight, offset, multi_output=True, y_numeric=True)


class L0RegressorCV(_Regressor, CrossValidated):
    """`L0Regressor` with k, and l2 if several are given, chosen by `torchl0cd.select_k`.

    `max_k` defaults to 20, and `cv` and `scoring` are as in scikit-learn. It also has `k_` and `selection_`.
    """

    def __init__(
        self,
        max_k: int | None = None,
        *,
        cv: Any = 5,
        rule: str = "min",
        loss: str = "squared",
        l2: Any = 1e-4,
        budget: str = "per_output",
        effort: int = 1,
        groups: Any = None,
        keep: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        huber_delta: float | str = 1.0,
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
        return self._fit(X, y, sample_weight, offset, groups, multi_output=True, y_numeric=True)
