"""`L0Regressor` and `L0RegressorCV`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from .._data.checks import one_of
from .._losses import LOSSES, REGRESSION
from ._base import CrossValidated, SparseModel


class _Regressor(MultiOutputMixin, RegressorMixin, SparseModel):
    loss: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._counts()
        return tags

    def _counts(self) -> bool:
        return self.loss in REGRESSION and LOSSES[self.loss].targets == "count"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit on dense or sparse X, and y of shape (n,) or (n, outputs)."""
        one_of("loss", self.loss, REGRESSION)
        self._fit(X, y, sample_weight, multi_output=True, y_numeric=True)
        if np.asarray(y).ndim == 1:
            self.coef_, self.intercept_, self.support_ = self.coef_[0], self.intercept_[0], self.support_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The predicted mean, shaped as y was."""
        return np.exp(self._linear(X)) if self._counts() else self._linear(X)


class L0Regressor(_Regressor):
    """A linear regression on k features. The arguments are those of `torchl0cd.fit_linear`.

    With neither `k` nor `lam`, k is 10. `loss` is "squared", "huber" or "poisson". `keep` may name the
    columns of a DataFrame.

    Attributes:
        coef_, support_: (features,), or (outputs, features) for a 2-D y.
        intercept_, objective_.
    """

    def __init__(
        self, k: int | None = None, *, lam: float | None = None, loss: str = "squared", l2: float = 1e-4,
        budget: str = "per_output", effort: int = 1, groups: Any = None, keep: Any = None,
        nonnegative: bool = False, fit_intercept: bool = True, standardize: bool = True,
        huber_delta: float = 1.0, random_state: Any = 0,
    ) -> None:  # fmt: skip
        self._remember(locals())


class L0RegressorCV(_Regressor, CrossValidated):
    """`L0Regressor` with k, and l2 if several are given, chosen by `torchl0cd.select_k`.

    `max_k` defaults to 20, and `cv` is as in scikit-learn. It also has `k_`, `l2_` and `selection_`.
    """

    def __init__(
        self, max_k: int | None = None, *, cv: Any = 5, rule: str = "min", loss: str = "squared",
        l2: Any = 1e-4, budget: str = "per_output", effort: int = 1, groups: Any = None, keep: Any = None,
        nonnegative: bool = False, fit_intercept: bool = True, standardize: bool = True,
        huber_delta: float = 1.0, random_state: Any = 0,
    ) -> None:  # fmt: skip
        self._remember(locals())
