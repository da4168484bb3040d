"""A shortcut for one small binary problem: from the checked input to the kernel's jobs to the result.

`layout`, `search` and `results` take some hundred torch operations to do the same, which on 50 x 1,000 is
more than the search itself. The tests require the same fit from both ways. Anything unusual takes the long
one, which has the errors and warnings.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from .._data.design import Design
from .._kernels import numba_newton
from .._kernels.numba_walk import Data
from .._losses import Loss
from . import jobs
from .allowance import FEW_ATOMS, LARGE, LEVELS, allowances, patience, shape_of
from .results import LinearFit
from .session import Session
from .task import ROUNDING, tolerances


def _applies(session: Session, k: int) -> bool:
    """Whether `effort.improve` would run nothing but `starts.fused`, on a single plain unit."""
    data, options, design = session.data, session.options, session.data.design
    loss = options.make_loss()
    only_starts = options.effort == 1 or (
        options.effort == 2 and not patience(shape_of(design), k, LEVELS[2])
    )
    return (
        only_starts and 0 < k <= LARGE and design.features > FEW_ATOMS
        and design.small is not None and design.ranks.alone
        and not data.batched and data.targets.shape[1] == data.weights.shape[1] == 1
        and loss.targets == "binary" and loss.code is not None
        and options.fit_intercept and options.standardize and not options.nonnegative
        and options.groups is None and options.keep is None
    )  # fmt: skip


def _laid_out(session: Session, loss: Loss, weights: Array) -> Data:
    """What `small.kernel_data` would make of `layout.make_task`. The `weights` (1, n) add up to 1."""
    design, p = session.data.design, session.data.design.features
    real, rounding = np.dtype(f"f{design.dtype.itemsize}"), ROUNDING[design.dtype]
    weights, (tol, margin) = weights.astype(real, "C"), tolerances(loss)
    profile = design.normalise([(slice(0, 1), torch.from_numpy(weights))], 1, True)
    variance, ridge = profile.variance.numpy(), np.zeros((1, p + 2))
    ridge[:, :p], ridge[:, -1] = session.options.l2 * variance, 1.0
    damping = np.where(profile.usable.numpy(), ridge[:, :p] + 1e-30, np.inf).astype(real)
    X, center, gain, block, places = design.arrays
    y, rows = (session.data.targets > 0).numpy()[0].astype(real, "C"), np.zeros((1, 4), np.int64)
    return Data(
        X, center, gain, block, places, np.array([[p]], np.int64), variance.astype(real), damping, ridge,
        y, weights, np.empty((1, 0), real), rows, rows[0, :1], np.array([rounding.floor]),
        (tol, rounding.noise, rounding.jitter, margin), True, False,
    )  # fmt: skip


def _result(design: Design, d: Data, loss: Loss, features: Array, w: Array) -> LinearFit | None:
    """Refit `w` (1, 1, 1 + k) precisely and express it on the raw X. None if that does not converge."""
    rounding, columns = ROUNDING[design.dtype], np.concatenate([d.fixed[0], features])[None, None]
    value, solved = np.zeros((1, 1)), np.zeros((1, 1), np.bool_)
    numba_newton.newton(
        d.block, d.places[0][columns], d.ridges[0][columns], np.full(w.shape[2], -np.inf), w,
        d.y, d.weights, d.offset, d.rows, d.floor, np.array([np.inf]), value, solved,
        loss.code, loss.parameter, rounding.tol, rounding.noise, rounding.jitter, 0, 1,
    )  # fmt: skip
    if not solved[0, 0]:
        return None
    weight, support = np.zeros_like(d.gain), np.zeros(d.gain.shape, np.bool_)
    weight[0, features], support[0, features] = w[0, 0, 1:] * d.gain[0, features], True
    bias = w[0, :, 0] - weight[0, features].astype(w.dtype) @ d.center[0, features]
    parts = weight, bias.astype(weight.dtype), support, value[0].astype(weight.dtype), solved[0]
    fields: tuple[Any, ...] = (*map(torch.from_numpy, parts), design.backend.name)
    return LinearFit(*fields)


def _fit(session: Session, k: int) -> LinearFit | None:
    design, loss, weights = session.data.design, session.options.make_loss(), session.data.weights.double()
    if not 0 < (total := weights.numpy().sum()) < np.inf:
        return None
    data, shape = _laid_out(session, loss, weights.numpy()[0] / total), shape_of(design)
    state = [np.full((1, 1, k), -1, np.int64), np.zeros((1, 1, 1 + k)), np.zeros(1)]
    for effort in range(1, session.options.effort + 1):
        level = LEVELS[effort]
        how, table = jobs.brief(loss, shape, 1, k, level), allowances(shape, [k], level)
        state = jobs.all_starts(data, how, state, table, session.bar)
    features = state[0][0, 0]
    return _result(design, data, loss, features, state[1]) if features[-1] >= 0 else None


def fit(session: Session, k: int) -> LinearFit | None:
    """The result of `fit_linear` with `k` and no `init`, or None."""
    with np.errstate(all="ignore"):  # as torch does, when a cast overflows
        return _fit(session, k) if _applies(session, k) else None
