"""Sums over rows in plain torch: the version for every device, and the reference for `numba_sums`.

`X` is (sets, rows, features) and `source` names each unit's set. `block` is (columns, rows) and holds
normalised columns; `index` (units, K) picks from it, with -1 for padding. Sums come back in a wide type.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._losses import Multinomial
from .._runtime import default_workspace, exact_matmul, spans, wide_dtype


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.empty(tuple(shape), dtype=dtype, device=device)


def _row_spans(rows: int, per_row: int, like: Tensor) -> Iterator[slice]:
    """Runs of rows whose temporaries, of `per_row` numbers each, fit in a share of the workspace."""
    return spans(rows, default_workspace(like.device) // (64 * max(1, per_row)))


def _per_unit(left: Tensor, X: Tensor, source: Tensor) -> Tensor:
    """(units, rows) times each unit's own (rows, features)."""
    return left @ X[0] if len(X) == 1 else (left[:, None] @ X[source])[:, 0]


def _data_spans(X: Tensor, units: int) -> Iterator[slice]:
    return _row_spans(X.shape[1], X.shape[2] * (1 if len(X) == 1 else max(units, len(X))), X)


def moments(X: Tensor, shift: Tensor, weights: Tensor, source: Tensor) -> Tensor:
    """Weighted sums of x - shift and of its square, and its largest size: (3, units, features)."""
    wide = wide_dtype(X.device)
    out = X.new_zeros((3, len(source), X.shape[2]), dtype=wide)
    for rows in _data_spans(X, len(source)):
        x, w = X[:, rows].to(wide) - shift[:, None], weights[:, rows].to(wide)
        out[0] += _per_unit(w, x, source)
        out[1] += _per_unit(w, x.square(), source)
        out[2] = torch.maximum(out[2], x.abs().amax(1)[source])
    return out


def constant_below(dtype: torch.dtype, wide: torch.dtype) -> tuple[float, float, float]:
    """(a, b, c): a variance up to (a * mean)^2 + b * mean square + c is rounding."""
    precision = torch.finfo(dtype)
    return precision.eps, 1e4 * torch.finfo(wide).eps, (precision.tiny / precision.eps) ** 2


def standardise(
    sums: Tensor, totals: Tensor, shift: Tensor, centred: bool, dtype: torch.dtype
) -> list[Tensor] | None:
    """From `moments` under weights that add up to `totals`, which may be overwritten. None if not finite.

    Returns each set's center and gain, then for each row of weights the normalised features' mean, variance
    and extent, and whether they vary. The sets have equally many rows of weights.
    """
    shape, (eps, share, least) = (len(shift), -1, shift.shape[1]), constant_below(dtype, sums.dtype)
    offset, square = (part.view(shape) for part in sums[:2] / totals[:, None])
    if not square.sum().isfinite():
        return None
    mean, variance = offset + shift[:, None], square - offset.square()
    usable = variance > (eps * mean).square() + share * square + least
    variance = variance * usable

    center = mean.mean(1).to(dtype) if centred else torch.zeros_like(shift, dtype=dtype)
    mean = mean - center[:, None]
    gain = (variance + mean.square()).mean(1).rsqrt().masked_fill(~usable.any(1), 0.0).to(dtype)
    scale = gain[:, None].to(sums.dtype)
    extent = (sums[2].view(shape) + (shift - center).abs()[:, None]) * scale
    fields = (mean * scale, variance * scale * scale, extent, usable)
    return [center, gain, *(field.flatten(0, 1) for field in fields)]


def screen(X: Tensor, center: Tensor, gain: Tensor, source: Tensor, r: Tensor, h: Tensor | None) -> Tensor:
    """Sums of r x, and if `h` is given of h x and h x^2, for x = (X - center) * gain: (1 or 3, units, p).

    These only rank features, so TF32 is allowed.
    """
    out = X.new_zeros((1 if h is None else 3, len(source), X.shape[2]))
    for rows in _data_spans(X, len(source)):
        x = (X[:, rows] - center[:, None]).mul_(gain[:, None])
        out[0] += _per_unit(r[:, rows], x, source)
        if h is not None:
            out[1] += _per_unit(h[:, rows], x, source)
            out[2] += _per_unit(h[:, rows], x.square_(), source)
    return out


def gather(
    X: Tensor, center: Tensor, gain: Tensor, ids: Tensor, out: Tensor, slots: Tensor, start: int
) -> None:
    """Write the normalised columns `ids` (set * features + feature) to `out[slots, start:]`."""
    source, feature = ids // X.shape[2], ids % X.shape[2]
    center, gain = center[source, feature, None], gain[source, feature, None]
    for rows in _row_spans(X.shape[1], len(ids), X):
        picked = X[:, rows].transpose(1, 2)[source, feature]
        out[slots, start + rows.start : start + rows.stop] = (picked - center) * gain


def _picked(block: Tensor, index: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each unit's columns, (units, K, rows), a run of rows at a time."""
    for rows in _row_spans(block.shape[1], index.numel(), block):
        yield rows, block[:, rows][index.clamp(min=0)].masked_fill_(index[..., None] < 0, 0.0)


def margins(block: Tensor, index: Tensor, w: Tensor) -> Tensor:
    """Each unit's weighted sum of its columns: (units, rows)."""
    z = block.new_empty((len(index), block.shape[1]))
    for rows, x in _picked(block, index):
        z[:, rows] = exact_matmul(w.to(block.dtype)[:, None], x)[:, 0]
    return z


def _dots(block: Tensor, index: Tensor, r: Tensor) -> Tensor:
    """Sums of r x: (units, K)."""
    out = block.new_zeros(index.shape, dtype=wide_dtype(block.device))
    for rows, x in _picked(block, index):
        out += exact_matmul(x, r[:, rows, None])[..., 0]
    return out


def gram(block: Tensor, index: Tensor, r: Tensor, h: Tensor, head: int) -> Tensor:
    """(units, head + 2, K): the first `head` rows of the sum of h x x', its diagonal, and the sum of r x."""
    out = block.new_zeros((len(index), head + 2, index.shape[1]), dtype=wide_dtype(block.device))
    for rows, x in _picked(block, index):
        weighted = x * h[:, None, rows]
        out[:, :head] += exact_matmul(weighted[:, :head], x.mT)
        out[:, head] += weighted.mul_(x).sum(2)
        out[:, head + 1] += exact_matmul(x, r[:, rows, None])[..., 0]
    return out


def softmax(
    block: Tensor, index: Tensor, w: Tensor, y: Tensor, weight: Tensor, p: Tensor, start: int
) -> list[Tensor]:
    """The softmax loss (P,) and its gradient (P, C, K), for `index` and `w` (P, C, K).

    The block holds the rows from `start` of `y` (P, C, n) and `weight` (1 or P, n). Their probabilities are
    written to `p` (P, C, n).
    """
    rows, loss, flat = slice(start, start + block.shape[1]), Multinomial(), index.flatten(0, 1)
    z, y, weight = (
        margins(block, flat, w.flatten(0, 1)).unflatten(0, w.shape[:2]),
        y[..., rows],
        weight[:, None, rows],
    )
    p[..., rows] = torch.softmax(z, 1)
    gradient = _dots(block, flat, loss.derivatives(z, y)[0].mul_(weight).flatten(0, 1))
    return [loss.value(z, y).mul_(weight).sum((1, 2)).to(w.dtype), gradient.view_as(w)]


def softmax_product(block: Tensor, index: Tensor, v: Tensor, weight: Tensor, p: Tensor, start: int) -> Tensor:
    """The Hessian of the softmax loss at the probabilities `p`, times `v` (P, C, K)."""
    rows, flat = slice(start, start + block.shape[1]), index.flatten(0, 1)
    change = margins(block, flat, v.flatten(0, 1)).unflatten(0, v.shape[:2]).mul_(p[..., rows])
    change.addcmul_(p[..., rows], change.sum(1, keepdim=True), value=-1).mul_(weight[:, None, rows])
    return _dots(block, flat, change.flatten(0, 1)).view_as(v)
