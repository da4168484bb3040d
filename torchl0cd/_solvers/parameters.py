"""`minimize_parameters`: RCD-IHT on chosen parameters of a module."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._data.checks import real_number
from .._runtime import evaluating
from .driver import Result
from .minimize import minimize


class _Loss(nn.Module):
    """Puts the closure inside a forward pass, where `functional_call` can swap parameters."""

    def __init__(self, module: nn.Module, closure: Callable[[], Tensor]) -> None:
        super().__init__()
        self.module, self.closure = module, closure

    def forward(self) -> Tensor:
        return self.closure()


def _chosen(module: nn.Module, parameters: Any) -> dict[str, nn.Parameter]:
    known = dict(module.named_parameters())
    names = {id(parameter): name for name, parameter in known.items()}
    chosen = {}
    for item in [parameters] if isinstance(parameters, str | Tensor) else parameters:
        name = item if isinstance(item, str) else names.get(id(item), "a tensor")
        if name not in known:
            raise ValueError(
                f"parameters lists {name!r}, which the module lacks; choose from {', '.join(known)}"
            )
        chosen[name] = known[name]
    if len({parameter.device for parameter in chosen.values()}) != 1:
        raise ValueError(f"parameters must be on one device and not empty, got {list(chosen)}; list some")
    return chosen


def minimize_parameters(
    module: nn.Module,
    closure: Callable[[], Tensor],
    parameters: str | Tensor | Iterable[str | Tensor],
    *,
    lam: Any,
    **options: Any,
) -> Result:
    """Make `parameters` of `module` sparse under the loss `closure()`, and write the result into them.

    The module runs in eval mode, so that the loss is deterministic. Its modes are restored afterwards, and
    if the solve fails its parameters are as they were.

    Args:
        closure: computes the loss through `module` and returns it. It must not call `backward`.
        parameters: names or parameters. They are flattened and joined, in this order, to make `x`.
        lam: as for `minimize`, or a mapping from each name to its price.
        **options: those of `minimize`. Here the default `order` is "greedy".
    """
    chosen = _chosen(module, parameters)
    sizes, loss = [parameter.numel() for parameter in chosen.values()], _Loss(module, closure)
    x0 = torch.cat([parameter.detach().flatten() for parameter in chosen.values()])
    if isinstance(lam, Mapping):
        if set(lam) != set(chosen) or options.get("blocks") is not None:
            raise ValueError(
                f"lam names {list(lam)}; give one price for each of {list(chosen)}, and no blocks"
            )
        lam = [price for name, size in zip(chosen, sizes) for price in [real_number("lam", lam[name])] * size]
    elif torch.as_tensor(lam).ndim > 1:
        raise ValueError("lam is a batch, but a module holds one solution; pass a number or one per block")

    def unflattened(x: Tensor) -> dict[str, Tensor]:
        return {
            name: part.view(old.shape).to(old.dtype)
            for (name, old), part in zip(chosen.items(), x.split(sizes))
        }

    def objective(x: Tensor) -> Tensor:
        return torch.func.functional_call(
            loss, {f"module.{name}": part for name, part in unflattened(x).items()}, ()
        )

    with evaluating(module):
        result = minimize(objective, x0, lam=lam, **{"order": "greedy", **options})
    with torch.no_grad():
        for name, part in unflattened(result.x).items():
            chosen[name].copy_(part)
    return result
