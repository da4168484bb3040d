"""From what a user passes to a checked `Dataset`. Every linear fit starts here."""

from __future__ import annotations

import functools
import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.backend import select_backend
from .._losses import Loss
from .._runtime import MIB, default_workspace, device_of, require_memory, wide_dtype
from .checks import as_tensor, first_failure, is_sparse, require_finite, require_non_negative
from .dense import DenseDesign
from .design import Design
from .labels import Labels, label_tensor, read_labels, require_hard_labels
from .names import Names, column_names, filled_table, in_order, warn_if_reordered
from .ranks import Ranks
from .sparse import SparseDesign

#: float32 holds every whole number up to this one.
_FLOAT32_WHOLE = 2**24
#: The share of a target's spread that rounding to float32 may take.
_ROUNDING_SHARE = 1e-3


@dataclass(frozen=True)
class Dataset:
    """Checked data.

    Attributes:
        X: the features as a tensor or SciPy matrix, to predict from.
        design: the features, to fit on.
        labels: (sets, outputs, rows), often in the caller's type and memory. A binary label is its
            `clamp(min=0)`. Softmax has class indices (sets, 1, rows), or if `soft` (sets, classes, rows).
        weights: (1 or sets, 1 or columns, rows), not normalised. They are zero where a label was -100.
        batched: X had a leading batch dimension.
        classes: their number for softmax, and otherwise None.
        soft: the labels are probabilities, on some rank.
        feature_names, output_names: the columns of X and y, where those were DataFrames.
    """

    X: Any
    design: Design
    labels: Tensor
    weights: Tensor
    batched: bool
    classes: int | None
    soft: bool
    feature_names: Names | None
    output_names: Names | None

    @property
    def outputs(self) -> int:
        return self.classes or self.labels.shape[1]

    @functools.cached_property
    def targets(self) -> Tensor:
        """(sets, outputs, rows): `labels`, with class indices expanded to one-hot."""
        return self.labels if self.classes is None or self.soft else one_hot(self.labels, self.classes)


def one_hot(indices: Tensor, classes: int) -> Tensor:
    """(..., classes, rows) from (..., 1, rows)."""
    return indices == torch.arange(classes, device=indices.device)[:, None]


def _is_mapped(X: Any) -> bool:
    while X is not None and not isinstance(X, mmap.mmap):
        X = getattr(X, "base", None) if hasattr(X, "__array_interface__") else None
    return X is not None


def _features(X: Any, may_be_empty: bool) -> Any:
    """X as a tensor or a SciPy matrix of a shape that can be fitted."""
    sparse = is_sparse(X)
    if not sparse:
        X = as_tensor("X", X) if column_names(X) is None else filled_table("X", X)
    shape = tuple(X.shape)
    if len(shape) != 2 and (sparse or len(shape) != 3):
        allowed = "(rows, features) when sparse" if sparse else "(rows, features) or (sets, rows, features)"
        raise ValueError(f"X must have shape {allowed}, got {shape}; reshape it (one feature: X[:, None])")
    if 0 in shape[:-2] or shape[-1] == 0 or (shape[-2] == 0 and not may_be_empty):
        missing = "rows" if shape[-2] == 0 else "features" if shape[-1] == 0 else "data sets"
        raise ValueError(f"X has no {missing}, got shape {shape}; pass an X that is not empty")
    require_memory(80 * shape[-1], device_of(X), f"X with {shape[-1]:,} features", "drop empty columns first")
    return X


def _stored_values(X: Any) -> Tensor:
    if not isinstance(X, Tensor):
        return as_tensor("X", X.data if X.format in ("csr", "csc", "coo") else X.tocoo().data)
    return X.detach().to_sparse_coo().coalesce().values() if is_sparse(X) else X


def _exceeds_whole_numbers(values: Tensor) -> bool:
    return first_failure(values, lambda part: ~(part.double().abs() > _FLOAT32_WHOLE)) is not None


def _needs_float64(X: Any, y: Tensor, loss: Loss) -> bool:
    """Whether X would be fitted in float32, which cannot hold its integers or the targets."""
    if wide_dtype(y.device) != torch.float64:
        return False
    floating = X.is_floating_point() if isinstance(X, Tensor) else X.dtype.kind == "f"
    if floating and X.dtype.itemsize >= 8:
        return False
    if not floating and X.dtype.itemsize >= 4 and _exceeds_whole_numbers(_stored_values(X)):
        return True
    if loss.targets in ("binary", "class") or y.dtype not in (torch.int32, torch.int64, torch.float64):
        return False
    if y.ndim < len(X.shape) - 1 or not y.numel():
        return False
    lowest, highest = y.aminmax(dim=len(X.shape) - 2)
    size = torch.maximum(lowest.abs(), highest.abs())
    drowned = (highest > lowest) & (size / _FLOAT32_WHOLE > _ROUNDING_SHARE * (highest - lowest))
    return bool((drowned | (size > _FLOAT32_WHOLE)).any())


def _as_float64(X: Any) -> Any:
    if not is_sparse(X):
        require_memory(8 * X.numel(), X.device, "a float64 copy of X", "subtract an offset from large values")
    return X.double() if isinstance(X, Tensor) else X.astype(np.float64)


def _open_design(X: Any, mapped: bool, backend: str, ranks: Ranks, workspace_mb: float | None) -> Design:
    device = device_of(X)
    workspace = default_workspace(device) if workspace_mb is None else int(workspace_mb * MIB)
    kernels = select_backend(backend, device)
    if is_sparse(X):
        return SparseDesign(X, kernels, ranks, workspace)
    if not mapped and X.is_floating_point() and X.element_size() > 2 and not X.is_contiguous():
        what = f"a copy of X {tuple(X.shape)}"
        require_memory(X.numel() * X.element_size(), device, what, "fit fewer at a time")
    return DenseDesign(X if X.ndim == 3 else X[None], mapped, kernels, ranks, workspace)


def _require_rows(name: str, values: Tensor, rows: tuple[int, ...]) -> None:
    axes = len(rows)
    if values.shape[:axes] != rows or values.ndim > axes + 1 or 0 in values.shape[axes:]:
        raise ValueError(
            f"{name} must have shape {rows} or ({', '.join(map(str, rows))}, outputs) to match the "
            f"{rows[-1]} rows of X, got {tuple(values.shape)}; pass one row of {name} per row of X"
        )


def _rows_last(values: Tensor, rows: tuple[int, ...]) -> Tensor:
    """(sets, columns, rows) from ([sets,] rows) or ([sets,] rows, columns)."""
    values = values if values.ndim > len(rows) else values[..., None]
    return (values if len(rows) == 2 else values[None]).mT


def checked_targets(name: str, y: Any, loss: Loss, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Targets for an objective that has no row weights, and so takes neither soft labels nor -100."""
    y = label_tensor(name, y, device)
    require_finite(name, y, dtype)
    if loss.targets == "binary":
        require_hard_labels(name, y, loss)
    return read_labels(y, loss, dtype, name=name).values


def _checked_weights(sample_weight: Any, design: Design, rows: tuple[int, ...], outputs: int) -> Tensor:
    if sample_weight is None:
        return torch.ones((1, 1, design.rows), dtype=design.dtype, device=design.device)
    weights = label_tensor("sample_weight", sample_weight, design.device)
    if weights.ndim < 3 and weights.shape[: len(rows)] != rows:  # the same for every set of a batch
        rows = rows[-1:]
    _require_rows("sample_weight", weights, rows)
    require_non_negative("sample_weight", weights, "use 0 to leave a row out")
    weights = _rows_last(weights, rows)
    if outputs > 1 and weights.shape[1] not in (1, outputs):
        raise ValueError(
            f"sample_weight has {weights.shape[1]} columns but y has {outputs}; "
            "pass one column, or one per output"
        )
    return weights


def _without_ignored(weights: Tensor, labels: Labels, rows: tuple[int, ...], ranks: Ranks) -> Tensor:
    """`weights` with zeros where the label is -100, in a shape that all ranks share."""
    ignored = None if labels.ignored is None else _rows_last(labels.ignored, rows)
    if ignored is not None and (ignored == ignored[:, :1]).all():
        ignored = ignored[:, :1]
    if ranks.alone and ignored is not None and ignored.all():
        raise ValueError("every label in y is -100, which leaves a row out; pass some rows with a label")
    shapes = [shape for shape in ranks.collect(None if ignored is None else ignored.shape[:2]) if shape]
    if not shapes:
        return weights
    shape = (*torch.broadcast_shapes(weights.shape[:2], *shapes), weights.shape[2])
    return weights.expand(shape) if ignored is None else weights.expand(shape).masked_fill(ignored, 0)


def open_dataset(
    X: Any,
    y: Any,
    sample_weight: Any,
    loss: Loss,
    *,
    classes: int | None,
    backend: str,
    ranks: Ranks,
    workspace_mb: float | None,
) -> Dataset:
    """Check everything but the values of an array X, which `Design.normalise` checks in its own pass."""
    feature_names = column_names(X)
    output_names = column_names(y)
    mapped = _is_mapped(X)
    with ranks.together():
        warn_if_reordered(X, y=y, sample_weight=sample_weight)
        X = _features(X, may_be_empty=not ranks.alone)
        y = label_tensor("y", y, device_of(X))
        widen = _needs_float64(X, y, loss)
    widen = any(ranks.collect(widen))

    rows = tuple(X.shape[:-1])
    with ranks.together():
        X = _as_float64(X) if widen else X
        design = _open_design(X, mapped, backend, ranks, workspace_mb)
        _require_rows("y", y, rows)
        labels = read_labels(y, loss, design.dtype, row_axes=len(rows), classes=classes)
        values = _rows_last(labels.values, rows)
        outputs = 1 if loss.coupled else values.shape[1]
        if outputs > 1 and len(column_names(sample_weight) or ()) == outputs:
            sample_weight = in_order("sample_weight", sample_weight, output_names)
        weights = _checked_weights(sample_weight, design, rows, outputs)
    ranks.require_same(
        {
            "the number of data sets and features of X": (design.sets, design.features),
            "the names of the columns of X": feature_names,
            "the working dtype of X": str(design.dtype),
            "whether X is dense": design.dense,
            "the number of outputs of y": y.shape[len(rows) :].numel(),
            "the shape of sample_weight": tuple(weights.shape[:2]),
        }
    )
    weights = _without_ignored(weights, labels, rows, ranks)

    # These decide how problems are chunked and searched, which must be the same on every rank.
    shards, resident, soft, needed = zip(
        *ranks.collect((design.rows, design.resident, labels.soft, labels.classes))
    )
    design.planned_rows = max(shards)
    design.total_rows = sum(shards)
    design.resident = all(resident)
    if loss.coupled:
        classes = max(needed)
        size = design.sets * classes * (design.rows + design.features) * 8 * design.dtype.itemsize
        with ranks.together():
            require_memory(size, design.device, f"y with {classes:,} classes", "number the labels from 0")
        if any(soft) and not labels.soft:
            values = one_hot(values, classes).to(design.dtype)
    return Dataset(
        X, design, values, weights, len(rows) == 2, classes, any(soft), feature_names, output_names
    )
