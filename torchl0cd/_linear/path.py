"""`fit_path`."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import torch

from .._data.checks import one_of, whole_number
from .results import LinearPath, Packed, pack
from .search import search_path, search_price
from .session import Session, open_session, report
from .state import State, concatenate
from .task import Task


def fit_path(
    X: Any,
    y: Any,
    *,
    loss: str,
    max_k: int,
    over: str = "k",
    sample_weight: Any = None,
    process_group: Any = None,
    **options: Any,
) -> LinearPath:
    """Fit every size from 0 to `max_k`.

    The objective never rises along the path, and no point is worse than `fit_linear` with that k.

    Args:
        max_k: the largest k.
        over: "k", or "lam" for `lam` fits on a falling grid of prices, `path.lams`, computed so that each
            point has a new support. Sizes that no price selects are then left out.
        **options: any other option of `fit_linear` except `k`, `lam` and `init`.
    """

    def own_checks() -> dict[str, Any]:
        return {"max_k": whole_number("max_k", max_k), "over": one_of("over", over, ("k", "lam"))}

    arguments = (X, y, sample_weight, process_group, {"loss": loss, **options}, own_checks)
    with open_session("fit_path", *arguments) as (session, own):
        return path_over_k(session, own["max_k"]) if over == "k" else _path_over_lam(session, own["max_k"])


def path_over_k(session: Session, max_k: int, **changes: Any) -> LinearPath:
    task, empty = session.task(max_k, points=max_k + 1, **changes)
    states, converged = search_path(task, empty, max_k)
    report(task, states.take(slice(-empty.problems, None)), converged, max_k, "max_k")
    packed = pack(task, states, converged, session.data.batched)
    # The search leaves no rise beyond rounding, as when one more feature gains nothing.
    packed = packed._replace(objective=packed.objective.cummin(0).values)
    ks = torch.arange(max_k + 1, device=task.design.device)
    return LinearPath(ks, None, packed, task.design.features, task.backend, session.data.feature_names)


def fold_paths(session: Session, weights: torch.Tensor, max_k: int, l2: Any) -> list[LinearPath]:
    """A path over k for each fold of `weights` (1, folds, 1 or outputs, n), all fitted as one batch."""
    task, empty = session.task(max_k, points=max_k + 1, weights=weights, l2=l2)
    states, converged = search_path(task, empty, max_k)
    report(task, states, converged, None)
    packed = pack(task, states, converged, batched=False)
    folds = weights.shape[1]
    members = (
        [packed] if folds == 1 else [Packed(*(part[:, fold] for part in packed)) for fold in range(folds)]
    )
    ks = torch.arange(max_k + 1, device=task.design.device)
    return [LinearPath(ks, None, member, task.design.features, task.backend) for member in members]


def _prices(counts: list[int], values: list[float]) -> list[float]:
    """A falling price for each corner but the last of the lower convex hull of (count, value)."""
    slopes, at = [], 0
    while later := [i for i in range(at + 1, len(counts)) if counts[i] > counts[at]]:
        slope, at = max(((values[at] - values[i]) / (counts[i] - counts[at]), i) for i in later)
        if slope <= 0:
            break
        slopes.append(slope)
    if not slopes:
        return [max(values[0], 1.0)]
    bounds = [4 * slopes[0], *slopes, 0.81 * slopes[-1]]
    return [math.sqrt(above * below) for above, below in itertools.pairwise(bounds)]


def _supports(task: Task, state: State, slots: int) -> torch.Tensor:
    return task.resized(state, max(slots, state.slots)).atoms.sort(dim=2, descending=True).values[..., :slots]


def _path_over_lam(session: Session, max_k: int) -> LinearPath:
    """A price selects a corner of the hull of the path over k, so that path gives the grid and the starts."""
    task, empty = session.task(max_k, points=max_k + 1)
    states, _ = search_path(task, empty, max_k)
    counts, values = (part.view(max_k + 1, -1) for part in (task.count(states), states.value))
    problem = torch.arange(empty.problems, device=values.device)
    points: list[tuple[float, int, State, torch.Tensor]] = []
    # One grid serves the whole batch. It comes from the mean path.
    for lam in _prices(counts.sum(1).tolist(), values.sum(1).tolist()):
        priced = replace(task, priced=True, lam=lam)
        start = (values + lam * counts.to(values.dtype)).argmin(0) * empty.problems + problem
        state, converged = search_price(priced, task.trimmed(states.take(start)))
        k = int((task.count(state) if task.options.budget == "total" else state.sizes()).max())
        seen = (torch.equal(_supports(task, state, k + 1), _supports(task, old[2], k + 1)) for old in points)
        if not points or (k <= max_k and not any(seen)):
            points.append((lam, k, state._replace(value=priced.total(state)), converged))
    lams, ks, fits, flags = zip(*points)
    state, converged = concatenate(task.aligned(*fits)), torch.cat(flags)
    report(priced, state, converged, None)
    packed, design = pack(task, state, converged, session.data.batched), task.design
    grid = torch.tensor(lams, dtype=design.dtype).to(design.device)
    sizes = torch.tensor(ks).to(design.device)
    return LinearPath(sizes, grid, packed, design.features, priced.backend, session.data.feature_names)
