"""From what a user passes to a checked `Dataset`. Every linear fit starts here."""

from __future__ import annotations

import mmap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .._kernels.backend import select_backend
from .._losses import Loss
from .._runtime import MIB, default_workspace, device_of, require_memory
from .checks import (
    as_tensor,
    first_failure,
    real_number,
    require,
    require_finite,
    require_index,
    require_non_negative,
)
from .dense import DenseDesign
from .design import Design
from .ranks import Ranks
from .sparse import SparseDesign


@dataclass(frozen=True)
class Dataset:
    design: Design
    targets: Tensor  # (sets, outputs or classes, rows), in the caller's type and memory
    weights: Tensor  # (1 or sets, 1 or columns of sample_weight, rows), not normalised
    batched: bool  # X had a leading batch dimension


def is_sparse(X: Any) -> bool:
    return X.layout != torch.strided if isinstance(X, Tensor) else scipy.sparse.issparse(X)


def _is_mapped(X: Any) -> bool:
    while X is not None and not isinstance(X, mmap.mmap):
        X = getattr(X, "base", None) if hasattr(X, "__array_interface__") else None
    return X is not None


def open_design(X: Any, backend: str, ranks: Ranks, workspace_mb: float | None) -> tuple[Design, bool]:
    """The design for X, and whether X is a batch of data sets."""
    sparse, mapped = is_sparse(X), _is_mapped(X)
    if not sparse:
        X = as_tensor("X", X)
    shape = tuple(X.shape)
    if len(shape) != 2 and (sparse or len(shape) != 3):
        allowed = "(rows, features) when sparse" if sparse else "(rows, features) or (sets, rows, features)"
        raise ValueError(f"X must have shape {allowed}, got {shape}; reshape it (one feature: X[:, None])")
    if 0 in shape[:-2] or shape[-1] == 0 or (shape[-2] == 0 and ranks.alone):
        missing = "rows" if shape[-2] == 0 else "features" if shape[-1] == 0 else "data sets"
        raise ValueError(f"X has no {missing}, got shape {shape}; pass an X that is not empty")
    device = device_of(X)
    workspace = default_workspace(device) if workspace_mb is None else int(workspace_mb * MIB)
    require_memory(80 * shape[-1], device, f"X with {shape[-1]:,} features", "drop empty columns first")
    settings = (select_backend(backend, device), ranks, workspace)
    if sparse:
        return SparseDesign(X, *settings), False
    if not mapped and X.is_floating_point() and X.element_size() > 2 and not X.is_contiguous():
        require_memory(X.numel() * X.element_size(), device, f"a copy of X {shape}", "fit fewer at a time")
    return DenseDesign(X if len(shape) == 3 else X[None], mapped, *settings), len(shape) == 3


def _by_row(name: str, values: Tensor, design: Design, batched: bool) -> Tensor:
    """(sets, columns, rows) from ([sets,] rows) or ([sets,] rows, columns)."""
    lead = (design.sets, design.rows) if batched else (design.rows,)
    if values.shape[: len(lead)] != lead or values.ndim > len(lead) + 1 or 0 in values.shape[len(lead) :]:
        raise ValueError(
            f"{name} must have shape {lead} or ({', '.join(map(str, lead))}, outputs) to match the "
            f"{design.rows} rows of X, got {tuple(values.shape)}; pass one row of {name} per row of X"
        )
    values = values if values.ndim > len(lead) else values[..., None]
    return (values if batched else values[None]).mT


def _comparable(name: str, value: Any, device: torch.device) -> Tensor:
    """A dense tensor of a type that torch can compare and index, which its wide unsigned types are not."""
    values = as_tensor(name, value, device)
    if is_sparse(values):
        raise TypeError(f"{name} must be dense, got layout {values.layout}; pass {name}.to_dense()")
    return values.long() if not values.dtype.is_signed and values.element_size() > 1 else values


def checked_targets(name: str, y: Any, loss: Loss, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`y` as it is, if its values suit the loss. Binary labels are 0/1 or -1/+1: `y > 0` reads both."""
    y = _comparable(name, y, device)
    if y.dtype == torch.bool:
        return y
    require_finite(name, y, dtype)
    if loss.targets == "count":
        require_non_negative(name, y, f"loss={loss.name!r} takes counts or rates")
    elif loss.targets == "real" or first_failure(y, lambda part: part.abs() == 1) is None:
        pass
    elif loss.targets == "binary":
        rule = f"labels 0/1, -1/+1 or bool for the {loss.name} loss"
        remedy = "recode it, or use loss='multinomial' for classes"
        require(name, y, lambda part: (part == 0) | (part == 1), rule, remedy)
    else:
        rule = "class indices from 0 for the multinomial loss"
        require(
            name, y, lambda part: (part >= 0) & (part == part.long()), rule, "number the classes 0, 1, 2, ..."
        )
    return y


def _checked_labels(y: Any, loss: Loss, classes: int | None, design: Design, batched: bool) -> Tensor:
    y = checked_targets("y", y, loss, design.dtype, design.device)
    if loss.coupled:
        y = y.long().clamp(min=0)
        if classes is not None:
            require_index("y", y, classes, f"there are {classes} classes, so recode it or declare more")
    y = _by_row("y", y, design, batched)
    if loss.coupled and y.shape[1] > 1:
        raise ValueError(
            f"y must hold one class index per row for loss='multinomial', got {y.shape[1]} columns; "
            "pass y.argmax(-1), or use loss='logistic' for multi-label targets"
        )
    return y


def _checked_weights(sample_weight: Any, design: Design, batched: bool) -> Tensor:
    if sample_weight is None:
        return torch.ones((1, 1, design.rows), dtype=design.dtype, device=design.device)
    weights = _comparable("sample_weight", sample_weight, design.device)
    shared = batched and weights.shape[: 2 if weights.ndim > 1 else 1] != (design.sets, design.rows)
    shaped = _by_row("sample_weight", weights, design, batched and not (shared and weights.ndim < 3))
    require_non_negative("sample_weight", weights, "use 0 to leave a row out")
    return shaped


def _class_weights(class_weight: Any, loss: Loss, classes: int, design: Design) -> Tensor:
    """One weight per class, from a mapping or a sequence."""
    if isinstance(class_weight, Mapping):
        given = dict(class_weight)
        if classes == 2 and -1 in given and 0 not in given:
            given[0] = given.pop(-1)
        if unknown := [label for label in given if label not in range(classes)]:
            raise ValueError(f"class_weight names the labels {unknown}; use labels from 0 to {classes - 1}")
        class_weight = [real_number(f"class_weight[{c}]", given.get(c, 1.0)) for c in range(classes)]
    if isinstance(class_weight, str):
        raise ValueError(f"class_weight={class_weight!r} is not known; pass 'balanced' or class weights")
    values = as_tensor("class_weight", class_weight).to(design.device, design.wide)
    if values.shape != (classes,):
        raise ValueError(f"class_weight has shape {tuple(values.shape)}; pass {classes} weights, one a class")
    require_non_negative("class_weight", values, "use 0 to leave a class out")
    return values


def class_indices(one_hot: Tensor) -> Tensor:
    """(sets, 1, rows) from (sets, classes, rows)."""
    return one_hot.to(torch.uint8).argmax(1, keepdim=True)


def weigh_classes(data: Dataset, class_weight: Any, loss: Loss) -> Dataset:
    """Fold class weights into the sample weights. Binary outputs each get their own."""
    if class_weight is None:
        return data
    if loss.targets not in ("binary", "class"):
        raise ValueError(f"class_weight does not apply to loss={loss.name!r}; use sample_weight")
    design, targets, weights = data.design, data.targets, data.weights.to(data.design.wide)
    labels = class_indices(targets) if loss.coupled else (targets > 0).long()
    classes = targets.shape[1] if loss.coupled else 2
    labels, weights = torch.broadcast_tensors(labels, weights)
    if isinstance(class_weight, str) and class_weight == "balanced":
        mass = weights.new_zeros((*labels.shape[:2], classes)).scatter_add_(2, labels, weights)
        mass = design.ranks.sum(mass)
        factor = mass.reciprocal().masked_fill(mass == 0, 0.0).gather(2, labels)
    else:
        factor = _class_weights(class_weight, loss, classes, design)[labels]
    return Dataset(design, targets, weights * factor, data.batched)


def open_dataset(
    X: Any, y: Any, sample_weight: Any, loss: Loss, classes: int | None,
    backend: str, ranks: Ranks, workspace_mb: float | None,
) -> Dataset:  # fmt: skip
    """Check everything but the values of X, which `Design.normalise` checks in its own pass."""
    with ranks.together():
        design, batched = open_design(X, backend, ranks, workspace_mb)
        labels = _checked_labels(y, loss, classes, design, batched)
        weights = _checked_weights(sample_weight, design, batched)
        outputs, columns = labels.shape[1], weights.shape[1]
        if outputs > 1 and columns not in (1, outputs):
            raise ValueError(
                f"sample_weight has {columns} columns but y has {outputs}; pass one column, or one per output"
            )
    ranks.require_same(
        {
            "the number of data sets and features of X": (design.sets, design.features),
            "the working dtype of X": str(design.dtype),
            "whether X is dense": design.dense,
            "the number of outputs of y": outputs,
            "the shape of sample_weight": tuple(weights.shape[:2]),
        }
    )
    # These decide how problems are chunked and searched, which must be the same on every rank.
    rows, resident = zip(*ranks.collect((design.rows, design.resident)))
    design.planned_rows, design.total_rows, design.resident = max(rows), sum(rows), all(resident)
    if loss.coupled:
        classes = classes or max(2, *ranks.collect(int(labels.max()) + 1 if design.rows else 0))
        size = design.sets * classes * (design.rows + design.features) * 8 * design.dtype.itemsize
        with ranks.together():
            require_memory(size, design.device, f"y with {classes:,} classes", "number the labels from 0")
        labels = labels == torch.arange(classes, device=design.device)[:, None]
    return Dataset(design, labels, weights, batched)
