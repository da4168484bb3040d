"""The one reader of names. What has names is matched by them, or refused. pandas is never imported."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import warn
from .checks import as_tensor, first_failure

Names = tuple[Hashable, ...]


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def column_names(X: Any) -> Names | None:
    """The labels of a DataFrame's columns, and None for anything else."""
    return tuple(X.columns) if hasattr(X, "columns") else None


def _only_counts(labels: Names) -> bool:
    """Whether `labels` are the 0, 1, 2, ... that pandas gives to what has no names."""
    return labels == tuple(range(len(labels)))


def _some(labels: list[Any]) -> str:
    return f"{labels[:5]}{f' and {len(labels) - 5} more' if len(labels) > 5 else ''}"


def _positions(name: str, given: Names, wanted: Names) -> list[int]:
    """Where each of `wanted` stands in `given`."""
    places = {label: place for place, label in enumerate(given)}
    if missing := [label for label in wanted if label not in places]:
        raise ValueError(
            f"{name} lacks {_some(missing)}, and has {_some(list(given))}; "
            "pass the same names, or an array to go by position"
        )
    if len(places) < len(given) or len(set(wanted)) < len(wanted):
        raise ValueError(f"{name} cannot be matched by name, as names repeat; make them unique")
    return [places[label] for label in wanted]


def take_columns(frame: Any, positions: list[int]) -> Any:
    return frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[:, positions]


def reordering(name: str, given: Names | None, wanted: Names | None) -> list[int] | None:
    """Where each of `wanted` stands in `given`. None if they agree, or if either side has no names."""
    if given is None or wanted is None or given == wanted:
        return None
    if (_only_counts(given) or _only_counts(wanted)) and not set(wanted) <= set(given):
        return None
    return _positions(name, given, wanted)


def in_order(name: str, X: Any, names: Names | None) -> Any:
    """The columns `names` of a DataFrame, in that order. Without names on either side, X as it is."""
    order = reordering(name, column_names(X), names)
    return X if order is None else take_columns(X, order)


def by_output(name: str, values: Any, outputs: Names | None) -> Any:
    """`in_order`, for what has either a column for each output or one for all."""
    return in_order(name, values, outputs) if len(column_names(values) or ()) > 1 else values


def filled_table(name: str, frame: Any) -> Tensor:
    """The numbers in a DataFrame. A blank cell, or a column of text or dates, is an error that names it."""
    values = as_tensor(name, frame)
    if values.is_floating_point() and (where := first_failure(values, torch.isfinite)):
        row, column = where
        raise ValueError(
            f"{name} must be finite (no NaN or inf), got {values[row, column].item()} in row {row} "
            f"of the column {list(frame.columns)[column]!r}; fill in or drop such cells"
        )
    return values


def per_feature(name: str, value: Any, names: Names | None) -> Any:
    """A Series or mapping with an entry for each feature, as an array in their order. Others pass through."""
    if not is_series(value) and not isinstance(value, Mapping):
        return value
    given = tuple(value.keys())
    entries = np.asarray(value if is_series(value) else list(value.values()))
    if names is not None and (set(names) <= set(given) or not _only_counts(given)):
        return entries if given == names else entries[_positions(name, given, names)]
    if set(given) != set(range(len(given))):
        raise ValueError(
            f"{name} has the names {_some(list(given))} but X has none; "
            "pass X as a DataFrame, or an array to go by position"
        )
    return entries[np.argsort(np.asarray(given))]


def feature_indices(name: str, value: Any, names: Names | None) -> Any:
    """One feature or a collection of them, with each string replaced by the index of that column."""
    if value is None or isinstance(value, Tensor):
        return value
    items = list(value) if isinstance(value, Set) else np.asarray(value, dtype=object).ravel().tolist()
    places = {label: place for place, label in enumerate(names or ())}
    if unknown := [item for item in items if isinstance(item, str) and item not in places]:
        raise ValueError(f"{name} lists {unknown}, which X lacks; pass column names of X, or indices")
    indices = [places[item] if isinstance(item, str) else item for item in items]
    return sorted(indices) if isinstance(value, Set) else indices


def by_label(value: Any) -> Any:
    """A Series as a mapping from its index, as `y.value_counts()` needs. Others pass through."""
    return value.to_dict() if is_series(value) else value


def _is_reordered(value: Any, X: Any) -> bool:
    if not hasattr(value, "iloc") or not hasattr(X, "iloc") or value.index.equals(X.index):
        return False
    same_size = len(value) == len(X) and value.index.is_unique and X.index.is_unique
    return same_size and bool(value.index.isin(X.index).all())


def per_row(value: Any, X: Any) -> Any:
    """A Series or DataFrame that holds X's rows in another order, put into X's. Others pass through."""
    return value.loc[X.index] if _is_reordered(value, X) else value


def warn_if_reordered(X: Any, **others: Any) -> None:
    """Rows pair up by position, as in scikit-learn, since an index is often reset on one side only."""
    for name, value in others.items():
        if _is_reordered(value, X):
            warn(
                f"{name} has the index of X in another order, and rows are paired by position; "
                f"pass {name}.loc[X.index] to pair them by index, or {name}.to_numpy() if the order is right."
            )
