"""Scoring the points of a path on held-out rows: by their loss, or by a scikit-learn scorer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.checks import is_sparse
from .._data.intake import Dataset
from .._losses import Loss
from .results import LinearFit, LinearPath, predict_rows

#: A class whose probability under the empty model is below this had no rows to be fitted on.
_UNSEEN = 1e-6


class Scores(NamedTuple):
    mean: Tensor  # (points,)
    variance: Tensor  # (points,): of the mean, as far as one set of rows tells


class HeldOut(NamedTuple):
    """The rows of a data set on which a path is scored."""

    X: Any  # all rows
    rows: Tensor  # (n,)
    labels: Tensor  # (outputs, n), laid out as in `Dataset`
    weights: Tensor  # (1 or outputs, n)
    offsets: Tensor | None  # likewise


def held_out(data: Dataset, counts: Tensor | None = None) -> HeldOut:
    """The rows that have a weight, each taken `counts` times."""
    weights = data.weights[0].to(data.design.wide)
    weights = weights if counts is None else weights * counts
    if not (weights.sum(1) > 0).all():
        raise ValueError(
            "sample_weight (times class_weight) is zero on all held-out rows of a fold; "
            "give each at least one row with a label and a positive weight"
        )
    rows = (weights > 0).any(0).nonzero()[:, 0]
    offsets = None if data.offsets is None else data.offsets[0][:, rows]
    return HeldOut(data.X, rows, data.labels[0][:, rows], weights[:, rows], offsets)


def _weights_of_seen_classes(empty: LinearFit, held: HeldOut) -> Tensor:
    """No k can predict a class that had no training rows, and their loss would favour the least confident."""
    unseen = predict_rows(empty, held.X, held.rows).softmax(1).amax(0) < _UNSEEN
    if held.labels.is_floating_point():
        left_out = (held.labels * unseen[:, None]).sum(0) > 0
    else:
        left_out = unseen[held.labels[0]]
    return held.weights if left_out.all() else held.weights.masked_fill(left_out, 0.0)


def loss_scores(path: LinearPath, held: HeldOut, loss: Loss) -> Scores:
    """The mean loss, averaged over outputs."""
    weights = _weights_of_seen_classes(path[0], held) if loss.targets == "class" else held.weights
    weights = weights / weights.sum(1, keepdim=True)
    targets = held.labels
    if loss.targets != "class" or targets.is_floating_point():
        targets = targets.to(weights.dtype)
    targets = targets.clamp(min=0) if loss.targets == "binary" else targets
    means = []
    variances = []
    for fit in path:
        logits = predict_rows(fit, held.X, held.rows).T.to(weights.dtype)
        logits = logits if held.offsets is None else logits + held.offsets
        terms = loss.value(logits, targets).masked_fill(weights == 0, 0.0)
        mean = (terms * weights).sum(1, keepdim=True)
        means.append(mean.mean())
        variances.append(((terms - mean) * weights).square().sum(1).mean())
    return Scores(torch.stack(means), torch.stack(variances))


def checked_scorer(scoring: Any) -> Callable[..., float]:
    from sklearn.metrics import check_scoring  # a slow import, needed only here

    if not isinstance(scoring, str) and not callable(scoring):
        raise TypeError(f"scoring must be a scorer or its name, got {scoring!r}; pass one, such as 'roc_auc'")
    return check_scoring(scoring=scoring)


def _rows_on_host(X: Any, rows: Tensor) -> Any:
    if not isinstance(X, Tensor):
        return X.tocsr()[rows.numpy()]
    X = X.to_sparse_coo().index_select(0, rows).to_dense() if is_sparse(X) else X[rows]
    return (X.float() if X.dtype == torch.bfloat16 else X).cpu().numpy()


def scorer_scores(path: LinearPath, held: HeldOut, loss: Loss, scorer: Callable[..., float]) -> Scores:
    """What `scorer(estimator, X, y)` says of each point. Soft labels count as their likeliest class."""
    from .predictors import as_estimator  # it imports scikit-learn

    if not (held.weights == held.weights[:1]).all():
        raise ValueError("scoring takes one weight per row, but the outputs' weights differ; leave it out")
    labels = held.labels
    if loss.targets == "binary":
        labels = (labels > 0.5).long()
    elif loss.targets == "class" and labels.is_floating_point():
        labels = labels.argmax(0, keepdim=True)
    elif labels.is_floating_point():
        labels = labels.to(held.weights.dtype)
    X = _rows_on_host(held.X, held.rows)
    y = labels.T.squeeze(1).cpu().numpy()
    weights = held.weights[0].cpu().numpy()
    extra = {} if (weights == weights[0]).all() else {"sample_weight": weights}
    offset = None if held.offsets is None else held.offsets.T.squeeze(1).to(held.weights.dtype).cpu().numpy()
    estimators = (as_estimator(fit, loss, offset) for fit in path)
    scores = held.weights.new_tensor([float(scorer(estimator, X, y, **extra)) for estimator in estimators])
    return Scores(scores, torch.zeros_like(scores))
