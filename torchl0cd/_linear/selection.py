"""Choosing k and l2 on held-out rows, and measuring how stable a support is."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.checks import as_tensor, one_of, real_number, require_finite, require_index, whole_number
from .._data.intake import class_indices, open_dataset, weigh_classes
from .._data.table import target_table, weight_table
from .._losses import CLASSIFICATION, Loss
from .options import check_sparsity
from .path import path_over_k
from .results import LinearFit, LinearPath, pack
from .search import search_path, search_price, search_size
from .session import Session, open_session, report
from .task import TARGET, WEIGHT


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select_k`.

    Attributes:
        k: the chosen size.
        l2: the chosen ridge.
        path: the path over all of X at that ridge.
        l2s: the ridges that were tried.
        scores: (len(l2s), folds, max_k + 1): the held-out loss, averaged over outputs.
        errors: (len(l2s), max_k + 1): the standard error of the mean score.
    """

    k: int
    l2: float
    path: LinearPath
    l2s: tuple[float, ...]
    scores: Tensor
    errors: Tensor

    @property
    def fit(self) -> LinearFit:
        """The chosen model, fitted on all of X."""
        return self.path[self.k]

    def __repr__(self) -> str:
        score = float(self.scores[self.l2s.index(self.l2), :, self.k].mean())
        return f"Selection(k={self.k}, l2={self.l2:g}, held_out_loss={score:.6g})"


def _single_problem(session: Session, name: str) -> tuple[Tensor, Tensor]:
    """The sample weights (1, 1, columns, n), and the rows that have any, on the CPU."""
    weights = session.weights()
    if session.data.batched or weights.shape[1] > 1:
        raise ValueError(f"{name} takes one data set, got a batch in X or sample_weight; call it for each")
    weight_table(weights, session.data.design)  # refuses weights that are all zero
    return weights, (weights > 0).any(2).flatten().cpu().nonzero()[:, 0]


def _drawn_folds(session: Session, count: int, rows: Tensor) -> Tensor:
    """A fold for each of `rows` and -1 for the others. Classes are dealt evenly."""
    if count > len(rows):
        raise ValueError(f"cv={count} is more than the n_samples={len(rows)} rows with a weight; lower cv")
    generator = torch.Generator().manual_seed(session.options.seed)
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
    targets, loss = session.data.targets[0], session.options.make_loss()
    if loss.coupled or (loss.targets == "binary" and len(targets) == 1):
        labels = (class_indices(targets[None])[0, 0] if loss.coupled else targets[0] > 0).long().cpu()
        rows = rows[labels[rows].argsort(stable=True)]
    fold = torch.full((targets.shape[1],), -1, device="cpu")
    fold[rows] = torch.arange(len(rows), device="cpu") % count
    return fold


def _splits(session: Session, cv: Any, rows: Tensor) -> Tensor:
    """(2, folds, n): how often each row is trained on, and tested on."""
    n = session.data.design.rows
    if isinstance(cv, numbers.Number):
        cv = _drawn_folds(session, whole_number("cv", cv, 2), rows)
    if isinstance(cv, str) or not hasattr(cv, "__iter__"):
        raise TypeError(
            f"cv must be a count, fold labels or (train, test) pairs, got {cv!r}; pass cv.split(X, y)"
        )
    items = cv.tolist() if hasattr(cv, "tolist") else list(cv)
    if items and isinstance(items[0], numbers.Number):
        if len(items) != n:
            raise ValueError(f"cv has {len(items)} fold labels but X has {n} rows; pass one label per row")
        fold = np.array(items)
        items = [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in np.unique(fold[fold >= 0])]
    if not items or any(len(pair) != 2 for pair in items):
        raise ValueError("cv holds no (train, test) pairs; pass at least one pair of row indices")
    counts = torch.zeros((2, len(items), n), device="cpu")
    for f, pair in enumerate(items):
        for side, part in enumerate(pair):
            index = as_tensor("cv", part).cpu()
            index = index.nonzero()[:, 0] if index.dtype == torch.bool else index.long()
            require_index("cv", index, n, "split the rows of X")
            counts[side, f] = index.bincount(minlength=n)
    return counts.to(session.data.design.device)


def _score(loss: Loss, z: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """(2, P): the mean loss of problems (P, C, n), and the variance of that mean."""
    terms = loss.value(z, y)
    weight = weight.expand_as(z)[:, : terms.shape[1]]
    terms = terms.masked_fill(weight == 0, 0.0)
    mean = (terms * weight).sum(2, keepdim=True)
    return torch.stack([mean[..., 0].mean(1), ((terms - mean) * weight).square().sum(2).mean(1)])


def _fold_scores(session: Session, weights: Tensor, splits: Tensor, max_k: int, l2: float) -> Tensor:
    """(2, folds, max_k + 1), from one batch of all folds and sizes."""
    train, test = (weights * side[:, None] for side in splits)
    test = weight_table(test, session.data.design)
    task, empty = session.task(max_k, points=max_k + 1, weights=train, l2=l2)
    states, converged = search_path(task, empty, max_k)
    report(task, states, converged, None)
    scores = []
    for run in task.chunks(states, trials=2):
        part = states.take(run)
        z = task.logits(part.units, task.columns(part.units, part.atoms), part.w)
        scores.append(
            _score(task.loss, z, task.table(TARGET, part.units), test.take(task.rows[part.units, WEIGHT]))
        )
    return torch.cat(scores, 1).view(2, max_k + 1, splits.shape[1], -1).mean(3).mT


def _held_out(session: Session, validation: Any) -> tuple[Any, Tensor, Tensor]:
    """X, targets (1, T, n) and normalised weights of the validation rows."""
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise TypeError(
            f"validation must be a tuple, got {type(validation).__name__}; pass (X, y[, weights])"
        )
    options, data, loss = session.options, session.data, session.options.make_loss()
    X, y, weights = (*validation, None)[:3]
    classes = data.targets.shape[1] if loss.coupled else None
    held = open_dataset(
        X, y, weights, loss, classes, options.backend, data.design.ranks, options.workspace_mb
    )
    found, wanted = ((d.design.features, d.targets.shape[1], str(d.design.device)) for d in (held, data))
    if found != wanted or held.batched:
        raise ValueError(
            f"validation has (features, outputs, device) {found}; pass data like X and y, {wanted}"
        )
    held.design.require_finite()
    held = weigh_classes(held, options.class_weight, loss)
    tables = (
        target_table(held.targets, held.design, loss.name in CLASSIFICATION),
        weight_table(held.weights, held.design),
    )
    targets, weights = (torch.cat([part for _, part in table.runs()])[None] for table in tables)
    return X, targets, weights


def select_k(
    X: Any,
    y: Any,
    *,
    loss: str,
    max_k: int,
    l2: Any = 1e-4,
    cv: Any = 5,
    validation: Any = None,
    rule: str = "min",
    sample_weight: Any = None,
    **options: Any,
) -> Selection:
    """Choose k, and l2, by the loss on held-out rows. All folds run as one batch on one copy of X.

    Args:
        max_k: the largest k to try.
        l2: a ridge, or several to choose from.
        cv: a number of shuffled folds (stratified for classes), a fold label for each row (-1 is never held
            out), or (train, test) pairs of row indices.
        validation: `(X, y)` or `(X, y, sample_weight)` to score on, in place of `cv`.
        rule: "min" for the lowest loss, or "1se" for the smallest k within one standard error of it.
        **options: as for `fit_path`.
    """

    def own_checks() -> dict[str, Any]:
        l2s = tuple(real_number("l2", value) for value in (l2 if np.ndim(l2) else [l2]))
        if not l2s:
            raise ValueError("l2 is empty; pass at least one ridge")
        return {
            "max_k": whole_number("max_k", max_k),
            "l2s": l2s,
            "rule": one_of("rule", rule, ("min", "1se")),
        }

    with open_session("select_k", X, y, sample_weight, None, {"loss": loss, **options}, own_checks) as (
        session,
        own,
    ):
        max_k, l2s, paths, results = own["max_k"], own["l2s"], {}, []
        weights, rows = _single_problem(session, "select_k")
        if validation is None:
            splits = _splits(session, cv, rows)
            results = [_fold_scores(session, weights, splits, max_k, ridge) for ridge in l2s]
        else:
            held, targets, weight = _held_out(session, validation)
            for ridge in l2s:
                paths[ridge] = path_over_k(session, max_k, l2=ridge)
                logits = (fit.predict(held).T[None] for fit in paths[ridge])
                results.append(
                    torch.stack([_score(session.options.make_loss(), z, targets, weight) for z in logits], 2)
                )
        scores, variances = torch.stack(results, 1)
        require_finite("the held-out loss", scores.nan_to_num(torch.nan, 0.0))
        folds, mean = scores.shape[1], scores.mean(1)
        errors = scores.std(1) / math.sqrt(folds) if folds > 1 else variances[:, 0].sqrt()
        row, k = divmod(int(mean.argmin()), max_k + 1)
        if rule == "1se":
            k = int((mean[row] <= mean[row, k] + errors[row, k]).long().argmax())
        path = paths[l2s[row]] if paths else path_over_k(session, max_k, l2=l2s[row])
        return Selection(k, l2s[row], path, l2s, scores, errors)


def selection_frequency(
    X: Any,
    y: Any,
    *,
    loss: str,
    k: int | None = None,
    lam: float | None = None,
    draws: int = 100,
    sample_weight: Any = None,
    **options: Any,
) -> Tensor:
    """(T, p): the share of bootstrap `draws` of the rows in which each feature is selected.

    The draws run as one batch. `options` are those of `fit_path`.
    """

    def own_checks() -> dict[str, Any]:
        return dict(zip(("k", "lam"), check_sparsity(k, lam))) | {"draws": whole_number("draws", draws, 1)}

    arguments = (X, y, sample_weight, None, {"loss": loss, **options}, own_checks)
    with open_session("selection_frequency", *arguments) as (session, own):
        design, draws = session.data.design, own["draws"]
        weights, rows = _single_problem(session, "selection_frequency")
        session.require_room(own["k"] or 0, draws, weights.shape[2])
        generator = torch.Generator().manual_seed(session.options.seed)
        picks = rows[torch.randint(max(1, len(rows)), (draws, len(rows)), generator=generator, device="cpu")]
        counts = torch.zeros((draws, design.rows), device="cpu")
        counts = counts.scatter_add_(1, picks, torch.ones_like(picks, dtype=counts.dtype)).to(design.device)
        task, state = session.task(own["k"] or 0, own["lam"], weights=weights * counts[:, None])
        state, converged = search_price(task, state) if task.priced else search_size(task, state, own["k"])
        report(task, state, converged, None)
        columns = pack(task, state, converged, False).columns
        columns = columns.reshape(draws, *columns.shape[-2:]).transpose(0, 1).flatten(1)
        total = torch.zeros((len(columns), design.features + 1), dtype=design.dtype, device=design.device)
        return total.scatter_add_(1, columns, torch.ones_like(columns, dtype=design.dtype))[:, :-1] / draws
