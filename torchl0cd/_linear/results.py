"""What linear fits return, and how a search state becomes weights on the raw X."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.columns import dense_columns
from .._data.names import Names, in_order
from .._losses import Loss
from .._runtime import exact_matmul
from .layout import unit_means
from .state import State
from .task import SOURCE, Task


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit:
    """A fitted sparse linear model, laid out as `nn.Linear`. A batch of data sets adds a leading B.

    Attributes:
        weight: (T, p), for the raw X.
        bias: (T,).
        support: (T, p) bool.
        objective: one value per independent problem, penalties included: (T,) when outputs are fitted
            separately, and (1,) for softmax and for shared or total budgets.
        converged: bool, like `objective`.
        backend: the kernels that ran: "numba", "triton" or "torch".
        feature_names: the columns of X if it was a DataFrame, and otherwise None.
    """

    weight: Tensor
    bias: Tensor
    support: Tensor
    objective: Tensor
    converged: Tensor
    backend: str
    feature_names: Names | None = None

    def predict(self, X: Any) -> Tensor:
        """The linear output (logits, or the log rate for Poisson), (n, T), for dense or sparse X.

        The columns of a DataFrame are matched to `feature_names`.
        """
        return predict_rows(self, in_order("X", X, self.feature_names))

    def __repr__(self) -> str:
        return (
            f"LinearFit(shape={tuple(self.weight.shape)}, nonzeros={int(self.support.sum())}, "
            f"objective={float(self.objective.mean()):.6g}, converged={bool(self.converged.all())}, "
            f"backend={self.backend!r})"
        )


def predict_rows(fit: LinearFit, X: Any, rows: Tensor | None = None) -> Tensor:
    """The linear output for some `rows` of X, or all. Only the columns in use are read."""
    weight = fit.weight
    used = fit.support.reshape(-1, weight.shape[-1]).any(0).nonzero()[:, 0]
    X = dense_columns(X, used, weight.shape[-1], rows).to(weight.dtype)
    X = X[:, None] if weight.ndim == 4 and X.ndim == 3 else X
    # Raw weights can be huge and cancel against the bias, so the product must not run in a narrow type.
    casting = torch.amp.is_autocast_available(X.device.type) and torch.is_autocast_enabled(X.device.type)
    with torch.autocast(X.device.type, enabled=False) if casting else contextlib.nullcontext():
        return exact_matmul(X, weight[..., used].mT) + fit.bias[..., None, :]


class Packed(NamedTuple):
    """Fits without their zeros. Every tensor starts with an axis over the points of a path."""

    columns: Tensor  # (L, ..., T, K): features, or p for padding
    values: Tensor  # like `columns`
    bias: Tensor  # (L, ..., T)
    objective: Tensor  # (L, ..., problems)
    converged: Tensor  # like `objective`

    def take(self, points: Tensor) -> Packed:
        return Packed(*(part[points] for part in self))

    def dense(self, point: int | slice, features: int) -> tuple[Tensor, Tensor]:
        """Weights and support."""
        columns, values = self.columns[point], self.values[point]
        weight = values.new_zeros((*values.shape[:-1], features + 1)).scatter_(-1, columns, values)
        support = torch.zeros_like(weight, dtype=torch.bool).scatter_(-1, columns, True)
        return weight[..., :-1].contiguous(), support[..., :-1].contiguous()

    def fit(self, point: int, features: int, backend: str, names: Names | None) -> LinearFit:
        weight, support = self.dense(point, features)
        bias, objective, converged = (part[point].clone() for part in self[2:])
        return LinearFit(weight, bias, support, objective, converged, backend, names)


def pack(task: Task, state: State, converged: Tensor, batched: bool) -> Packed:
    """`state` holds all of the task's problems, once for each point of a path."""
    design, options, p = task.design, task.options, task.design.features
    columns, w, bias = task.columns(state.units, state.atoms), state.w, task.level[state.units]
    if options.fit_intercept:
        columns, w, bias = columns[..., 1:], w[..., 1:], bias + w[..., 0]
    unused = (columns < 0) | (w == 0) if options.nonnegative else columns < 0
    where = task.rows[state.units, SOURCE][..., None], columns.clamp(min=0)
    values = (w * design.gain[where]).masked_fill(unused, 0.0).to(design.dtype)
    bias = bias - (values.to(w.dtype) * design.center[where]).sum(2)  # from the weights as rounded
    if task.loss.coupled:  # softmax ignores a common bias, so this picks one
        bias = bias - bias.mean(1, keepdim=True)
    objective = task.total(state)
    if type(task.loss).minimum is not Loss.minimum:
        least = unit_means(task.loss.minimum, task.targets, task.weights, task.rows, design)
        objective = objective + least[state.units].sum(1)

    sets, replicas, outputs = task.grid
    lead = (-1, *[sets] * batched, *[replicas] * (replicas > 1))
    objective, converged = (
        part.view(*lead, outputs // state.units.shape[1]) for part in (objective, converged)
    )
    if options.budget == "total":
        objective, converged = objective.sum(-1, keepdim=True), converged.all(-1, keepdim=True)
    bias = bias.view(*lead, outputs).to(design.dtype)
    columns, values = (
        part.reshape(*bias.shape, w.shape[2]) for part in (columns.masked_fill(unused, p), values)
    )
    return Packed(columns, values, bias, objective.to(design.dtype), converged)


@dataclass(frozen=True, eq=False, repr=False)
class LinearPath:
    """A sequence of `LinearFit`s with growing supports. On a path over k, `path[k]` has k features.

    Attributes:
        ks: (L,): the k of each point.
        lams: (L,): the price of each point on a path over lam, and otherwise None.
        feature_names: as in `LinearFit`.
    """

    ks: Tensor
    lams: Tensor | None
    _packed: Packed = field(repr=False)
    _features: int
    _backend: str
    feature_names: Names | None = None

    @property
    def objective(self) -> Tensor:
        """Each point's `objective`, stacked."""
        return self._packed.objective.clone()

    @property
    def weight(self) -> Tensor:
        """Each point's `weight`, stacked. It is built on demand; the path itself stores no zeros."""
        return self._packed.dense(slice(None), self._features)[0]

    def __len__(self) -> int:
        return len(self.ks)

    def __getitem__(self, point: int) -> LinearFit:
        if not -len(self) <= (point := operator.index(point)) < len(self):
            raise IndexError(f"the path has the points 0 to {len(self) - 1}, got {point}; fit a larger max_k")
        return self._packed.fit(point, self._features, self._backend, self.feature_names)

    def __iter__(self) -> Iterator[LinearFit]:
        return (self[point] for point in range(len(self)))

    def __repr__(self) -> str:
        over = "k" if self.lams is None else "lam"
        return f"LinearPath(over={over!r}, points={len(self)}, max_k={int(self.ks[-1])})"
