"""Plots of fits. They need matplotlib, which the `plot` extra installs. Each returns its axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._data.checks import as_tensor, whole_number
from ._data.names import per_feature
from ._linear.results import LinearPath
from ._linear.selection import Selection
from ._summary import checked_names, named_weights, own_feature_names

__all__ = ["plot_path", "plot_scores", "plot_support"]

#: The most curves or ticks that are labelled.
_LABELS = 12
_TICKS = 80
#: matplotlib's colours repeat after this many curves.
_COLOURS = 10


def _axes(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torchl0cd.plots needs matplotlib; run: pip install matplotlib") from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _factors(scale: Any, names: Sequence[Any] | None) -> np.ndarray:
    if names is not None:
        scale = per_feature("scale", scale, tuple(names))
    return as_tensor("scale", scale).cpu().double().numpy()


def plot_scores(selection: Any, *, ax: Any = None) -> Any:
    """Held-out loss or score against k, with one standard error and the chosen point.

    `selection` comes from `select_k`, or is a fitted CV estimator.
    """
    selection = getattr(selection, "selection_", selection)
    if not isinstance(selection, Selection):
        raise TypeError(
            f"got {type(selection).__name__}; pass the result of select_k or a fitted CV estimator"
        )
    ax = _axes(ax)
    means = selection.scores.mean(1).cpu().numpy()
    ks = np.arange(means.shape[1])
    for l2, mean, error in zip(selection.l2s, means, selection.errors.cpu().numpy()):
        (line,) = ax.plot(
            ks, mean, marker=".", label=f"l2 = {l2:g}" if isinstance(l2, float) else "l2 by output"
        )
        ax.fill_between(ks, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    chosen = means[selection.l2s.index(selection.l2), selection.k]
    ax.plot(selection.k, chosen, "ko", markersize=11, fillstyle="none", label=f"chosen: k = {selection.k}")
    ax.set(xlabel="k", ylabel=f"held-out {selection.scoring or 'loss'}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def plot_path(
    path: Any,
    *,
    output: int = 0,
    feature_names: Sequence[Any] | None = None,
    scale: Any = 1.0,
    ax: Any = None,
) -> Any:
    """The weights of one `output` along a `LinearPath`, or along that of a selection or CV estimator.

    Weights are multiplied by `scale`: pass `X.std(0)` to compare features in different units.
    """
    feature_names = own_feature_names(path) if feature_names is None else feature_names
    path = getattr(path, "selection_", path)
    path = path.path if isinstance(path, Selection) else path
    if not isinstance(path, LinearPath) or path[0].weight.ndim > 2:
        raise TypeError(f"got {type(path).__name__}; pass the result of fit_path on one data set")
    feature_names = own_feature_names(path) if feature_names is None else feature_names
    output = whole_number("output", output, 0, len(path[0].weight) - 1)
    weights = np.stack([fit.weight[output].cpu().numpy() for fit in path]) * _factors(
        scale, own_feature_names(path)
    )
    names = checked_names("feature_names", feature_names, weights.shape[1], "x{}")
    ax = _axes(ax, (7.5, 4.0))
    x = (path.ks if path.lams is None else path.lams).cpu().numpy()
    lifetime = np.count_nonzero(weights, axis=0)
    used = np.argsort(-lifetime, kind="stable")[: np.count_nonzero(lifetime)]
    for rank, j in enumerate(used):
        if rank < _LABELS:
            ax.plot(x, weights[:, j], marker=".", label=names[j], linestyle="-" if rank < _COLOURS else "--")
        else:
            ax.plot(x, weights[:, j], marker=".", color="0.8", zorder=0)
    if path.lams is None:
        ax.set(xlabel="k", ylabel="weight")
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        ax.set(xlabel="lam", ylabel="weight", xscale="log")
        ax.invert_xaxis()
    if len(used):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def plot_support(
    model: Any,
    *,
    feature_names: Sequence[Any] | None = None,
    class_names: Sequence[Any] | None = None,
    scale: Any = 1.0,
    ax: Any = None,
) -> Any:
    """The class-by-feature map of a `LinearFit`, head or estimator. Unused features are left out.

    `scale` is as in `plot_path`.
    """
    values, features, outputs = named_weights(model, feature_names, class_names)
    used = np.flatnonzero(values.any(0))
    values = values * _factors(scale, own_feature_names(model))
    if not len(used):
        raise ValueError(
            "the model uses no feature, so there is no map; fit it with a larger k or smaller lam"
        )
    used = used[np.argsort(np.abs(values[:, used]).argmax(0), kind="stable")]  # by the class that leans on it
    ax = _axes(ax, (min(16, 3.5 + 0.2 * len(used)), min(14, 2.2 + 0.2 * len(outputs))))
    shown = np.ma.masked_equal(values[:, used], 0)
    limit = np.percentile(np.abs(shown.compressed()), 95)  # one huge weight must not bleach the rest
    image = ax.imshow(shown, cmap="coolwarm", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="weight", extend="both")
    if len(used) <= _TICKS:
        ax.set_xticks(range(len(used)), [features[j] for j in used], rotation=90, fontsize="small")
    else:
        ax.set_xticks([])
    if len(outputs) <= _TICKS:
        ax.set_yticks(range(len(outputs)), outputs, fontsize="small")
    ax.set_xlabel(f"{len(used)} of {len(features)} features")
    return ax
