"""Turning batches of (input, label) into one matrix of embeddings, in memory or on disk."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._data.checks import as_tensor
from .._runtime import evaluating, full_precision, progress_bar, spans

Encoder = Callable[[Any], Tensor]


def batches_of(X: Any, y: Any) -> Iterator[tuple[Any, Any]]:
    X, y = as_tensor("X", X), as_tensor("y", y)
    if X.ndim == 0 or y.ndim == 0 or len(X) != len(y):
        raise ValueError(f"X has shape {tuple(X.shape)} and y {tuple(y.shape)}; pass one label per row")
    return ((X[rows], y[rows]) for rows in spans(len(X), 256))


def as_rows(X: Tensor, y: Tensor, width: int, name: str) -> tuple[Tensor, Tensor]:
    """Fold leading dimensions, such as (batch, token), into rows."""
    if X.ndim < 2 or X.shape[-1] != width:
        raise ValueError(f"{name} has shape {tuple(X.shape)}; pass rows with the head's in_features={width}")
    if y.shape[: X.ndim - 1] != X.shape[:-1]:
        raise ValueError(f"{name} has shape {tuple(X.shape)} and y {tuple(y.shape)}; pass one label per row")
    return X.flatten(0, -2) if X.ndim > 2 else X, y.flatten(0, X.ndim - 2)


def moved(inputs: Any, device: torch.device) -> Any:
    if isinstance(inputs, Mapping):
        return {key: moved(value, device) for key, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(moved(value, device) for value in inputs)
    return as_tensor("input", inputs).to(device) if isinstance(inputs, Tensor | np.ndarray) else inputs


def input_device(encoder: object, default: torch.device) -> torch.device:
    first = next(encoder.parameters(), None) if isinstance(encoder, nn.Module) else None
    return default if first is None else first.device


def _encoded(
    loader: Any, encoder: Encoder | None, width: int, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    if hasattr(loader, "shape") or not isinstance(loader, Iterable):
        raise TypeError(
            f"y is missing for X of type {type(loader).__name__}; pass fit(X, y), or a loader alone"
        )
    for batch in loader:
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            found = f"{len(batch)} items" if isinstance(batch, tuple | list) else type(batch).__name__
            raise ValueError(f"the loader gave a batch of {found}; it must yield (input, label) pairs")
        inputs = moved(batch[0], input_device(encoder, device))
        embedding = inputs if encoder is None else encoder(inputs)
        if not isinstance(embedding, Tensor):
            raise TypeError(
                f"the embeddings are of type {type(embedding).__name__}; the encoder must return a tensor"
            )
        name = "a batch" if encoder is None else "the encoder's output"
        yield as_rows(embedding.detach(), as_tensor("y", batch[1]), width, name)


def encode(
    loader: Any, encoder: Encoder | None, width: int, device: torch.device,
    spill_dir: str | os.PathLike[str] | None, progress: bool | None,
) -> tuple[Any, Tensor | None]:  # fmt: skip
    """Run the encoder once over the loader, in eval mode. The labels are None if there was no batch.

    A spill file has no name, so the system reclaims it when the map is dropped, even after a crash.
    """
    parts, labels = [], []
    dtype: Any = None
    with contextlib.ExitStack() as stack:
        file = None if spill_dir is None else stack.enter_context(tempfile.TemporaryFile(dir=spill_dir))
        bar = stack.enter_context(progress_bar("encoding", progress, "batches"))
        with evaluating(encoder), full_precision(device):
            for embedding, label in _encoded(loader, encoder, width, device):
                # Copies, since a loader may reuse its buffers and a view would keep a whole activation alive.
                labels.append(label.to(device if file is None else "cpu", copy=True))
                if file is None:
                    parts.append(embedding.to(device, copy=True))
                else:  # NumPy has no bfloat16
                    array = (
                        (embedding.float() if embedding.dtype == torch.bfloat16 else embedding).cpu().numpy()
                    )
                    dtype = array.dtype if dtype is None else dtype
                    file.write(array.astype(dtype, copy=False).tobytes())
                bar.update()
        if not sum(map(len, labels)):
            return torch.zeros((0, width), device=device if file is None else "cpu"), None
        y = torch.cat(labels)
        if file is None:
            return torch.cat(parts), y
        file.flush()
        return np.memmap(file, dtype, "r", shape=(len(y), width)), y
