"""`L0Selector`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._data.checks import one_of
from .._data.guess import guess_loss
from .._data.labels import IGNORED, label_tensor
from .._linear.results import LinearFit
from .._losses import LOSSES, REGRESSION
from ._base import Problem, SparseModel
from ._targets import Targets, class_targets


def _are_soft(y: np.ndarray) -> bool:
    known = y[y != IGNORED] if y.dtype.kind == "f" else np.zeros(1)
    return bool(((known >= 0) & (known <= 1)).all() and (known != known.round()).any())


def _guessed_loss(y: np.ndarray) -> str:
    if y.ndim == 1 and (y.dtype.kind not in "iuf" or len(np.unique(y)) == 2):
        return "logistic"
    return guess_loss(label_tensor("y", y))


class L0Selector(SelectorMixin, SparseModel):
    """Keeps the k features on which a linear model does best, the same for all classes or outputs.

    With neither `k` nor `lam`, k is 10. `loss="auto"` is logistic or softmax for labels and probabilities,
    and least squares for measurements. It warns where y could be either. The other arguments are those of
    `torchl0cd.fit_linear`.
    """

    huber_delta: float | str = 1.0  # for selectors that were pickled before it existed

    def __init__(
        self,
        k: int | None = None,
        *,
        lam: float | None = None,
        loss: str = "auto",
        l2: float | str = 1e-4,
        effort: int = 1,
        groups: Any = None,
        keep: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        class_weight: Any = None,
        random_state: Any = 0,
        huber_delta: float | str = 1.0,
        bounds: Any = None,
    ) -> None:
        self._remember(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _targets(self, y: np.ndarray, options: dict[str, Any]) -> Targets:
        y = y.ravel() if y.shape[1:] == (1,) else y
        loss = one_of("loss", options["loss"], ("auto", *LOSSES))
        changes = {"budget": "shared", "loss": _guessed_loss(y) if loss == "auto" else loss}
        if changes["loss"] in REGRESSION or y.ndim > 1 or _are_soft(y):
            return Targets(y, changes)
        targets = class_targets(y, options | changes)
        return targets._replace(options=changes | targets.options)

    def _adopt(self, fit: LinearFit, problem: Problem) -> None:
        super()._adopt(fit, problem)
        self.support_ = np.asarray(self.support_.any(0))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Any:
        """Choose the features."""
        return self._fit(X, y, sample_weight, offset, multi_output=True)

    def transform(self, X: Any) -> Any:
        """The chosen columns of X."""
        return super().transform(self._in_order(X))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "support_")
        return self.support_
