"""Which loss a set of labels suggests, where the user names none."""

from __future__ import annotations

import torch
from torch import Tensor

from .._runtime import warn
from .labels import SUM_TOLERANCE, holds_only, without_ignored

#: With up to this many different whole numbers, softmax serves whether they are classes or measurements.
_FEW_VALUES = 10


def _explains(predictions: Tensor, y: Tensor) -> bool:
    """Whether `predictions` are closer to `y` than its mean is."""
    return bool((predictions.to(y) - y).square().mean() < (y - y.mean(0)).square().mean())


def _classes_or_measurements(y: Tensor) -> str:
    """Integers are classes if they are few or numbered as classes are. Otherwise that is in doubt."""
    values, counts = y.unique(return_counts=True)
    numbered = int(values[0]) in (0, 1) and int(values[-1] - values[0]) == len(values) - 1
    if len(values) <= _FEW_VALUES or (numbered and counts.min() > 1):
        return "multinomial"
    recur = 2 * int((counts > 2).sum()) > len(values)
    loss = "multinomial" if recur else "squared"
    warn(
        f"y holds {len(values)} different whole numbers, read as {'classes' if recur else 'measurements'}; "
        "say which they are with loss='multinomial' or loss='squared'."
    )
    return loss


def _loss_of_model(y: Tensor, outputs: Tensor) -> str:
    """The loss whose link turns a trained model's `outputs` into the best predictions of real `y`."""
    outputs = outputs.to(y).reshape(y.shape)
    in_unit_interval = bool(((y >= 0) & (y <= 1)).all())
    predictions = {"squared": outputs}
    if in_unit_interval:
        predictions["logistic"] = outputs.sigmoid()
    elif (y >= 0).all():
        predictions["poisson"] = outputs.exp()
    errors = {loss: float((mean - y).square().mean()) for loss, mean in predictions.items()}
    best = min(errors, key=errors.__getitem__)
    if _explains(predictions[best], y):
        return best
    if in_unit_interval:
        warn("The labels lie in 0..1 and are read as measurements; for soft labels pass loss='logistic'.")
    return "squared"


def guess_loss(y: Tensor, outputs: Tensor | None = None) -> str:
    """The loss that labels (n,) or (n, T) suggest. A guess in doubt comes with a warning that names `loss=`.

    `outputs` (n, T) are those of a model that was trained on such labels, if there is one.
    """
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.ndim == 1 and outputs is not None and outputs.shape[-1] > 1:
        return "multinomial"
    labels, ignored = without_ignored(y)
    if holds_only(labels, 0, 1) or holds_only(labels, -1, 1):
        return "logistic"
    known = y if ignored is None else y[~ignored.reshape(len(y), -1).any(1)]
    if outputs is None and y.ndim == 1 and not y.is_floating_point():
        return _classes_or_measurements(known)
    known = known if known.dtype == torch.float64 else known.float()
    values = known.unique()
    if len(values) and values[0] >= 0 and values[-1] <= 1:
        if y.ndim > 1 and ((known.sum(1) - 1).abs() <= SUM_TOLERANCE).all():
            # Shares of a whole are probabilities too, unless a model already predicts them as they are.
            as_they_are = outputs is not None and ignored is None and _explains(outputs, known)
            return "squared" if as_they_are else "multinomial"
        if len(values) == 2 and values[0] < 0.5 < values[1]:  # smoothed labels
            return "logistic"
        if ignored is not None:
            return "logistic"
    if outputs is not None and outputs.numel() == y.numel():
        return _loss_of_model(y.to(known.dtype), outputs)
    if y.ndim == 1 and 2 < len(values) <= _FEW_VALUES < len(y) // 2 and (values == values.round()).all():
        warn(
            f"y holds {len(values)} different whole numbers as floats, read as measurements; "
            "say which they are with loss='multinomial' or loss='squared'."
        )
    return "squared"
