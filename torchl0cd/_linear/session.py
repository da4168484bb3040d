"""What every linear entry point does before and after its search."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._data.checks import as_tensor, require_finite
from .._data.class_weights import weigh_classes
from .._data.intake import Dataset, open_dataset
from .._data.names import column_names, reordering
from .._data.ranks import Ranks
from .._runtime import device_of, full_precision, progress_bar, require_memory, warn, warn_unconverged
from .layout import make_task
from .options import Options, checked_options
from .state import State, places
from .task import SOURCE, WEIGHT, Task


@dataclass(frozen=True)
class Session:
    data: Dataset
    unweighed: Dataset  # `data` before class weights
    options: Options
    bar: Any

    def weights(self) -> Tensor:
        """(1 or sets, replicas, 1 or outputs, n). Under softmax, each column of weights is a problem."""
        return self.data.weights.unsqueeze(2 if self.options.make_loss().coupled else 1)

    def untracked(self) -> contextlib.AbstractContextManager[Any]:
        """Inference mode, which saves a tenth of a small fit. What the user gets must be made outside it.

        Collectives write to tensors from threads of their own, which that mode forbids.
        """
        design = self.data.design
        return (
            torch.inference_mode()
            if design.backend.compiled and design.ranks.alone
            else contextlib.nullcontext()
        )

    def require_room(self, k: int, replicas: int, columns: int, points: int = 1) -> None:
        """Refuse `points` fits of up to `k` atoms, with that many rows of weights, if they cannot fit."""
        design = self.data.design
        options = self.options
        outputs = max(self.data.outputs, columns)
        p = design.features
        units = design.sets * replicas * outputs
        tied = options.budget != "per_output" or options.make_loss().coupled
        size = min(p, k // outputs if options.budget == "total" else k) + 2
        needed = units * (10 * p + 64 * points * size) + 64 * size**2 * (outputs if tied else 1)
        needed += design.sets * replicas * columns * (80 * p + 12 * design.rows)
        with design.ranks.together():
            what = f"fitting {units:,} outputs with k={k:,} of {p:,} features"
            require_memory(needed, design.device, what, "lower k, or fit fewer outputs at a time")

    def task(
        self, k: int, lam: float | None = None, points: int = 1, weights: Tensor | None = None, **changes: Any
    ) -> tuple[Task, State]:
        weights = self.weights() if weights is None else weights
        self.require_room(k, weights.shape[1], weights.shape[2], points)
        options = dataclasses.replace(self.options, **changes) if changes else self.options
        return make_task(self.data, weights, options, lam, self.bar)


def _fingerprint(value: Any) -> str:
    if value is None or np.isscalar(value):
        return repr(value)
    items = value if isinstance(value, dict) else value.tolist() if hasattr(value, "tolist") else list(value)
    return f"an array with hash {hashlib.sha256(repr(items).encode()).hexdigest()[:8]}"


@contextlib.contextmanager
def open_session(
    name: str,
    X: Any,
    y: Any,
    sample_weight: Any,
    process_group: Any,
    options: dict[str, Any],
    own_checks: Callable[[], dict[str, Any]],
) -> Iterator[tuple[Session, dict[str, Any]]]:
    """Check all input, on every rank. `own_checks` returns the entry point's own arguments, checked."""
    ranks = Ranks(process_group)
    with ranks.together():
        checked = checked_options(name, options).by_position(column_names(X))
        own = own_checks()
    if not ranks.alone:
        shared = {**vars(checked), **own, "progress": None}
        ranks.require_same({option: _fingerprint(value) for option, value in shared.items()})
    loss = checked.make_loss()
    with full_precision(device_of(X)), progress_bar(name, checked.progress) as bar:
        data = open_dataset(
            X,
            y,
            sample_weight,
            loss,
            classes=checked.n_classes,
            backend=checked.backend,
            ranks=ranks,
            workspace_mb=checked.workspace_mb,
        )
        yield Session(weigh_classes(data, checked.class_weight, loss), data, checked, bar), own


def initial_weights(init: Any, data: Dataset) -> Tensor:
    """The weights of `init`, a fit or an array, in the order of the data's features."""
    with data.design.ranks.together():
        weight = as_tensor(
            "init", init if column_names(init) else getattr(init, "weight", init), data.design.device
        )
        names = column_names(init) or getattr(init, "feature_names", None)
        order = reordering("init", names, data.feature_names)
        return weight if order is None else weight[..., order]


def warm_state(task: Task, state: State, init: Tensor, k: int | None) -> State:
    """`state` with the atoms on which `init` has its largest standardised weights, at most `k` of them."""
    design, units = task.design, state.units
    with design.ranks.together():
        init = init.to(design.wide)
        if (
            init.ndim == 0
            or init.shape[-1] != design.features
            or init.numel() != units.numel() * design.features
        ):
            shape = (units.numel(), design.features)
            raise ValueError(f"init has shape {tuple(init.shape)}; pass weights like the result's, {shape}")
        require_finite("init", init)
    init, rows = design.ranks.sum(init.reshape(*units.shape, -1).square()), task.rows[units]
    score = (init / design.gain[rows[..., SOURCE]].to(init.dtype).square()).nan_to_num(0.0, 0.0)
    if task.members is not None:
        score = F.pad(score, (0, 1))[..., task.members[:-1]].sum(3)
    score = score.masked_fill(task.barrier[rows[..., WEIGHT]] < 0, 0.0)
    score = score.sum(1, keepdim=True).expand_as(score) if task.pooled else score
    if k is not None and task.options.budget == "total":
        score = score.masked_fill(places(score.flatten(1)).view_as(score) >= k, 0.0)
    slots = int((score > 0).sum(2).max())
    score, atoms = score.topk(slots if k is None else min(k, slots))
    return task.resized(state, atoms.shape[2])._replace(atoms=atoms.masked_fill(score <= 0, -1))


def report(task: Task, state: State, converged: Tensor, k: int | None, name: str = "k") -> None:
    """Warn if `state` falls short of `k` atoms or has not converged."""
    if k is not None:
        fewest = int((task.count(state) if task.options.budget == "total" else state.sizes()).min())
        if fewest < k:
            what = "features" if task.members is None else "groups"
            why = (
                "take a positive weight" if task.options.nonnegative else "are usable (not constant or kept)"
            )
            warn(f"{name}={k} is more than the {fewest} {what} that {why}; the fit uses all of those.")
    if failed := int((~converged).sum()):
        remedy = "raise max_passes or l2" if task.priced else "raise l2"
        warn_unconverged(f"{failed} of {converged.numel()} problems did not converge; {remedy}.")
