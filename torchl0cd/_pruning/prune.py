"""`prune_features` and `load_pruned`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._data.checks import whole_number
from .._linear.options import Options
from .._losses import REGRESSION
from .._modules.compact import CompactHead
from .._modules.encoding import batches_of, encode, input_device, moved
from .._modules.heads import L0Head, L0LinearHead, L0LogisticHead, blank_head, linear_from
from .._runtime import evaluating, full_precision, warn
from .graph import Unsafe, feeding_layers
from .surgery import PER_CHANNEL, PRODUCERS, keep_channels, replace


@dataclass(frozen=True)
class PruningReport:
    """What `prune_features` did. Pairs are (before, after), and losses are means over its data."""

    features: tuple[int, ...]
    parameters: tuple[int, int]
    loss: tuple[float, float]
    shrunk: tuple[str, ...]
    reason: str | None

    def __str__(self) -> str:
        how = f"removed the other outputs of {', '.join(self.shrunk)}"
        how = how if self.shrunk else f"selected by index, as {self.reason}"
        return (
            f"Kept {len(self.features)} features; {how}.\n"
            f"parameters: {self.parameters[0]:,} -> {self.parameters[1]:,}\n"
            f"loss:       {self.loss[0]:.4g} -> {self.loss[1]:.4g}"
        )


def _find_head(model: nn.Module, name: str) -> nn.Linear | L0Head:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}; pass the network itself")
    layers = {
        key: layer for key, layer in model.named_modules() if key and isinstance(layer, nn.Linear | L0Head)
    }
    if name not in layers:
        raise ValueError(f"head={name!r} is not a linear layer of the model; choose from {list(layers)[-8:]}")
    return layers[name]


def _at_head(model: nn.Module, name: str, inputs: Any) -> tuple[Tensor, Tensor]:
    """The head's input and output in a forward pass."""
    seen: list[tuple[Tensor, Tensor]] = []
    hook = model.get_submodule(name).register_forward_hook(
        lambda _, args, kwargs, output: seen.append(((*args, *kwargs.values())[0], output.clone())),
        with_kwargs=True,
    )
    try:
        model(inputs)
    finally:
        hook.remove()
    if len(seen) != 1:
        raise ValueError(
            f"head={name!r} ran {len(seen)} times in a forward pass; name a layer that runs once"
        )
    return seen[0]


def _sparse_head(old: nn.Linear | L0Head, y: Tensor, k: int, options: dict[str, Any]) -> L0Head:
    if options.get("loss") is not None:
        regression = options["loss"] in REGRESSION
    elif old.out_features > 1 and y.shape[1:] in ((), (1,)):
        regression = False
    else:
        regression = not bool(((y == 0) | (y == 1)).all() or (y.float().abs() == 1).all())
    kind = L0LinearHead if regression else L0LogisticHead
    return blank_head(kind, old.weight.detach(), k=k, budget="shared", **options)


def _mean_loss(sparse: L0Head, layer: nn.Module, X: Tensor, y: Tensor) -> float:
    y, reading = sparse._targets(y)
    loss = Options(reading["loss"], huber_delta=sparse.options.get("huber_delta", 1.0)).make_loss()
    y = y.float().reshape(len(X), -1).T
    y = y if loss.name in REGRESSION else y.clamp(min=0)  # labels -1/+1
    y = y == torch.arange(sparse.out_features, device=y.device)[:, None] if loss.coupled else y
    return float(loss.value(layer(X).float().T, y.float()).sum(0).mean())


def _shrunk_copy(model: nn.Module, name: str, sparse: L0Head, sample: Any) -> tuple[nn.Module, list[str]]:
    features, smaller = sparse.selected_features, copy.deepcopy(model)
    layers = feeding_layers(copy.deepcopy(model), name, sparse.in_features)
    replace(smaller, name, linear_from(sparse.weight[:, features], sparse.bias))
    try:
        for layer in layers:
            keep_channels(smaller.get_submodule(layer), features)
        with evaluating(smaller), evaluating(model):
            found, wanted = (
                _at_head(smaller, name, sample)[0],
                _at_head(model, name, sample)[0][..., features],
            )
    except (RuntimeError, IndexError, ValueError) as error:
        raise Unsafe(f"the forward pass depends on the number of channels ({error})") from error
    slack = torch.finfo(wanted.dtype).eps ** 0.5 * 10
    if found.shape != wanted.shape or not (found - wanted).norm() <= slack * wanted.norm():
        raise Unsafe("removing channels changes the others")
    return smaller, layers


def prune_features(
    model: nn.Module, data: Any, *, head: str = "fc", k: int = 32, verbose: bool = True, **options: Any
) -> nn.Module:
    """A smaller copy of `model` whose head is refitted on the best `k` of its input features.

    Where a Linear or a convolution feeds only the head, its unused outputs are removed too. Elsewhere the
    head becomes a `CompactHead` that selects by index, and a warning gives the reason. The copy's
    `pruning_report` has `features`, `parameters`, `loss`, `shrunk` and `reason`.

    Args:
        data: a loader of (input, label) batches, or a tuple `(inputs, labels)`.
        head: the name of the final `nn.Linear`, as in `model.named_modules()`.
        verbose: print the report.
        **options: those of the heads. The loss follows from the labels unless `loss` is given.
    """
    old, k = _find_head(model, head), whole_number("k", k, 1)
    if taken := sorted({"budget", "lam"} & set(options)):
        raise TypeError(f"prune_features keeps k shared features and takes no {taken[0]}; leave it out")
    if isinstance(data, tuple | list) and len(data) == 2 and hasattr(data[0], "shape"):
        data = batches_of(*data)
    device = old.weight.device
    samples: list[Any] = []
    _sparse_head(old, torch.zeros(1), k, options)  # checks the options before the data is encoded

    def encoder(inputs: Any) -> Tensor:
        inputs = moved(inputs, input_device(pruned, device))
        samples[:] = samples or [copy.deepcopy(inputs)]
        return _at_head(pruned, head, inputs)[0]

    with full_precision(device):
        pruned = copy.deepcopy(model)
        with evaluating(pruned):
            X, y = encode(data, encoder, old.in_features, device, None, options.get("progress"))
        if y is None:
            raise ValueError("data gave no rows; pass a loader that is not empty or used up")
        sparse = _sparse_head(old, y, k, options).fit(X, y)
        losses = _mean_loss(sparse, pruned.get_submodule(head), X, y), _mean_loss(sparse, sparse, X, y)
        layers: list[str] = []
        reason = None
        try:
            pruned, layers = _shrunk_copy(pruned, head, sparse, samples[0])
        except Unsafe as error:
            reason = str(error)
            replace(pruned, head, sparse.compact())
            warn(f"Only the head shrinks: it selects its features by index, as {reason}.")
    before, after = (sum(parameter.numel() for parameter in net.parameters()) for net in (model, pruned))
    report = PruningReport(
        tuple(sparse.selected_features.tolist()), (before, after), losses, tuple(layers), reason
    )
    object.__setattr__(pruned, "pruning_report", report)
    if verbose:
        print(report)
    return pruned


def load_pruned(model: nn.Module, state_dict: Mapping[str, Tensor], *, head: str = "fc") -> nn.Module:
    """A copy of the unpruned `model`, cut to the shapes in a pruned `state_dict` and loaded from it."""
    old = _find_head(model, head)
    if f"{head}.weight" not in state_dict:
        raise ValueError(f"state_dict has no {head}.weight; pass the head that prune_features was given")
    pruned, like = copy.deepcopy(model), old.weight.detach()
    if f"{head}.index" in state_dict:
        replace(
            pruned, head, CompactHead(old.in_features, old.out_features, device=like.device, dtype=like.dtype)
        )
    else:
        kept = torch.arange(state_dict[f"{head}.weight"].shape[-1], device=like.device)
        for name, layer in pruned.named_modules():
            own = layer.state_dict(prefix=f"{name}.") if type(layer) in (*PRODUCERS, *PER_CHANNEL) else {}
            if any(key in state_dict and state_dict[key].shape[:1] != own[key].shape[:1] for key in own):
                keep_channels(layer, kept)
        replace(pruned, head, linear_from(like[:, kept], like[:, 0]))
    pruned.load_state_dict(state_dict)
    return pruned
