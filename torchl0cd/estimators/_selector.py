"""`L0Selector`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._data.checks import one_of
from .._losses import LOSSES, REGRESSION
from ._base import SparseModel


class L0Selector(SelectorMixin, SparseModel):
    """Keeps the k features on which a linear model does best, the same for all classes or outputs.

    With neither `k` nor `lam`, k is 10. `loss="auto"` is least squares for floating-point y with more than
    two values, and logistic otherwise. The other arguments are those of `torchl0cd.fit_linear`.
    """

    def __init__(
        self, k: int | None = None, *, lam: float | None = None, loss: str = "auto", l2: float = 1e-4,
        effort: int = 1, groups: Any = None, keep: Any = None, nonnegative: bool = False,
        fit_intercept: bool = True, standardize: bool = True, class_weight: Any = None, random_state: Any = 0,
    ) -> None:  # fmt: skip
        self._remember(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _prepare(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        options["budget"] = "shared"
        y = y.ravel() if y.shape[1:] == (1,) else y
        if one_of("loss", options["loss"], ("auto", *LOSSES)) == "auto":
            labels = (
                set(np.unique(y)) <= {0, 1} if y.ndim > 1 else y.dtype.kind != "f" or len(np.unique(y)) == 2
            )
            options["loss"] = "logistic" if labels else "squared"
        return (y if options["loss"] in REGRESSION or y.ndim > 1 else self._classes(y, options)[1]), {}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Choose the features."""
        self._fit(X, y, sample_weight, multi_output=True)
        self.support_ = np.asarray(self.support_.any(0))
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "support_")
        return self.support_
