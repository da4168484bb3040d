"""What the estimators share: reading scikit-learn's input, and calling the engine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._linear.fit import fit_linear
from .._linear.results import LinearFit
from .._linear.selection import select_k

#: The k of an estimator that is given neither k nor lam.
DEFAULT_K = 10
_FORMATS = {"accept_sparse": ("csr", "csc", "coo"), "dtype": "numeric"}


class SparseModel(BaseEstimator):
    """Each constructor argument is the engine's option of the same name."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.target_tags.required = True, True
        return tags

    def _remember(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})

    def _read(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        # The engine finds NaN in X during its own first pass.
        return validate_data(self, X, y, ensure_all_finite=False, **_FORMATS, **checks)

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        options["seed"] = seed if isinstance(seed, int) else int(check_random_state(seed).randint(2**31 - 1))
        if options["keep"] is not None:
            names = list(getattr(self, "feature_names_in_", ()))
            keep = np.atleast_1d(np.asarray(options["keep"], dtype=object)).tolist()
            if unknown := [item for item in keep if isinstance(item, str) and item not in names]:
                raise ValueError(f"keep lists {unknown}, which X lacks; pass column names of X, or indices")
            options["keep"] = [names.index(item) if isinstance(item, str) else item for item in keep]
        return options

    def _classes(self, y: np.ndarray, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The classes and the engine's targets. `options` gets the matching loss and class weights."""
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {classes.tolist()[0]!r}; pass rows of at least two classes"
            )
        weights = options.get("class_weight")
        if isinstance(weights, Mapping):
            unknown = [label for label in weights if label not in classes.tolist()]
            if unknown and any(label not in weights for label in classes.tolist()):
                raise ValueError(
                    f"class_weight names {unknown}, which y lacks; use labels from {classes.tolist()}"
                )
            options["class_weight"] = weights = np.array(
                [weights.get(label, 1.0) for label in classes.tolist()]
            )
        if len(classes) == 2:
            return classes, labels
        if options["loss"] == "logistic":
            options["loss"] = "multinomial"
            return classes, labels
        if weights is not None:  # one against the rest: a class's weight belongs to its rows in every problem
            rows = np.ones(len(y)) if options["sample_weight"] is None else options["sample_weight"]
            if isinstance(weights, str) and weights == "balanced":
                weights = 1 / np.maximum(np.bincount(labels, rows), 1e-300)
            options["sample_weight"], options["class_weight"] = (
                rows * np.asarray(weights, float)[labels],
                None,
            )
        return classes, labels[:, None] == np.arange(len(classes))

    def _default_size(self, X: Any, options: dict[str, Any], size: int) -> int:
        """`size`, or the number of features or groups that there are to choose from if that is smaller."""
        p = X.shape[1]
        labels = np.asarray(options["groups"]) if np.shape(options["groups"]) == (p,) else np.arange(p)
        return min(size, len(np.unique(labels[~np.isin(np.arange(p), options["keep"] or [])])))

    def _solve(self, X: Any, y: np.ndarray, targets: np.ndarray, options: dict[str, Any]) -> LinearFit:
        if options["k"] is None and options["lam"] is None:
            options["k"] = self._default_size(X, options, DEFAULT_K)
        return fit_linear(X, targets, **options)

    def _prepare(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        """The engine's targets, and any attributes that follow from y."""
        return y, {}

    def _fit(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> Any:
        before = dict(self.__dict__)
        try:
            X, y = self._read(X, y, **checks)
            if sample_weight is not None:
                sample_weight = np.asarray(sample_weight, dtype=float)
                sample_weight = np.full(len(y), sample_weight) if sample_weight.ndim == 0 else sample_weight
                if sample_weight.shape != (len(y),):
                    raise ValueError(
                        f"sample_weight has shape {sample_weight.shape}; pass one per row, {(len(y),)}"
                    )
            options = self._options() | {"sample_weight": sample_weight}
            targets, attributes = self._prepare(X, y, options)
            fit = self._solve(X, y, targets, options)
        except BaseException:  # validation has already overwritten the feature names
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        self.__dict__.update(attributes)
        self.coef_, self.intercept_, self.support_ = fit.weight.numpy(), fit.bias.numpy(), fit.support.numpy()
        self.objective_ = float(fit.objective.sum())
        return self

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_FORMATS)
        X = X.astype(self.coef_.dtype) if X.dtype == np.float16 else X
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_


class CrossValidated(SparseModel):
    def _solve(self, X: Any, y: np.ndarray, targets: np.ndarray, options: dict[str, Any]) -> LinearFit:
        weights, cv = options["sample_weight"], check_cv(options["cv"], y, classifier=is_classifier(self))
        rows = np.arange(len(y))
        if weights is not None and weights.any() and isinstance(options["cv"], int | np.integer | None):
            rows = rows[weights != 0]  # so that a weight of zero is the same as a missing row
        options["cv"] = [(rows[train], rows[test]) for train, test in cv.split(rows[:, None], y[rows])]
        if options["max_k"] is None:
            options["max_k"] = self._default_size(X, options, 2 * DEFAULT_K)
        self.selection_ = select_k(X, targets, **options)
        self.k_, self.l2_ = self.selection_.k, self.selection_.l2
        return self.selection_.fit
