"""What the heads share: a weight that stays on its support, safe casts, and checked checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._data.checks import as_tensor

#: The layout of `state_dict`. A change raises it and migrates older states in `_load_from_state_dict`.
FORMAT_VERSION = 1


def overflow(dtype: torch.dtype, *tensors: Tensor) -> str | None:
    """What is wrong if finite `tensors` would turn into inf in `dtype`."""
    for tensor in tensors:
        narrower = dtype.is_floating_point and torch.finfo(dtype).max < torch.finfo(tensor.dtype).max
        if narrower and tensor.numel() and not tensor.is_meta:
            largest = float(tensor.detach().abs().max())
            if torch.finfo(dtype).max < largest < torch.inf:
                return (
                    f"the head has a weight of {largest:.3g}, which overflows {dtype} (a feature has a tiny "
                    "spread); keep the head in float32 or bfloat16, or rescale the features"
                )
    return None


class MaskedLayer(nn.Module):
    """A `weight` that is zero outside the bool buffer `support`, and a `bias`."""

    weight: nn.Parameter
    bias: nn.Parameter
    support: Tensor
    format_version: Tensor

    def __init__(self, in_features: int, weight: Tensor, bias: Tensor, support: Tensor) -> None:
        super().__init__()
        self.in_features, self.out_features, self._has_gaps = in_features, len(bias), True
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(bias)
        self.register_buffer("support", support)
        self.register_buffer("format_version", torch.full((), FORMAT_VERSION, device=weight.device))

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        # Gradients are zero off the support, but old momentum or an optimiser that mixes entries can still
        # write there. `forward` ignores such entries, and this clears them before anyone reads the weight.
        if (
            name == "weight"
            and self._has_gaps
            and not (torch.compiler.is_compiling() or torch.jit.is_tracing())
        ):
            support = self._buffers.get("support")
            if type(value) is nn.Parameter and support is not None and not value.is_inference():
                value.data.masked_fill_(~support, 0.0)
        return value

    def _affine(self, x: Tensor, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def _inputs(self, x: Tensor) -> Tensor:
        return x

    def forward(self, x: Tensor) -> Tensor:
        """(..., in_features) to (..., out_features). The input may be sparse, and of any real type."""
        x = x if isinstance(x, Tensor) else as_tensor("the input", x, self.bias.device)
        if x.shape[-1] != self.in_features:
            raise ValueError(
                f"the input has shape {tuple(x.shape)}; its last size must be {self.in_features}"
            )
        weight, kind = self.weight, x.device.type
        x = self._inputs(x).to(weight.dtype)
        masked = torch.where(self.support, weight, 0.0) if self._has_gaps else weight
        if (
            kind not in ("cpu", "cuda")
            or weight.dtype != torch.float32
            or not torch.is_autocast_enabled(kind)
        ):
            return self._affine(x, masked)
        # Raw weights can be huge and cancel against the bias, so only the result takes autocast's type.
        dtype = torch.get_autocast_dtype(kind)
        with torch.autocast(kind, enabled=False):
            return self._affine(x, masked).to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if problem := overflow(fn(self.weight.data.new_empty(0)).dtype, self.weight, self.bias):
            raise ValueError(problem)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        _ = self.weight  # clears entries off the support
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _shape_problem(self, state: dict[str, Tensor]) -> str | None:
        """Why these tensors do not fit this layer."""
        raise NotImplementedError

    def _make_room(self, state: dict[str, Tensor]) -> None:
        """Called between checking a state and loading it."""

    def _state_problem(self, state: dict[str, Any]) -> str | None:
        if missing := [name for name, value in state.items() if not isinstance(value, Tensor)]:
            return f"it has no tensor {', '.join(missing)} (for an nn.Linear's state, use from_linear)"
        if state["format_version"].numel() != 1 or float(state["format_version"]) != FORMAT_VERSION:
            found = state["format_version"].tolist()
            return f"its format_version is {found} and this release reads {FORMAT_VERSION}; upgrade torchl0cd"
        if state["support"].dtype != torch.bool or state["support"].shape != state["weight"].shape:
            return "its support is not a bool tensor shaped like its weight"
        for name in ("weight", "bias"):
            if not state[name].is_floating_point() or not state[name].isfinite().all():
                return f"its {name} is not all finite floating-point numbers"
        if state["bias"].shape != (self.out_features,):
            return f"size mismatch: its bias is {tuple(state['bias'].shape)}, for {self.out_features} outputs"
        return self._shape_problem(state) or overflow(self.weight.dtype, state["weight"], state["bias"])

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """All or nothing: torch would copy the good tensors before it reports the bad ones."""
        state = {name: state_dict.get(prefix + name) for name in (*self._parameters, *self._buffers)}
        if any(value is not None for value in state.values()):
            if problem := self._state_problem(state):
                rest[-1].append(
                    f"The checkpoint cannot be loaded into {prefix[:-1] or 'the head'}: {problem}."
                )
                return
            self._make_room(state)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if strict and (extra := sorted(set(state_dict) - {*self._parameters, *self._buffers})):
            raise RuntimeError(f"Unexpected key(s) in state_dict: {', '.join(extra)}. Nothing was loaded.")
        return super().load_state_dict(state_dict, strict, assign)

    def extra_repr(self) -> str:
        text = f"in_features={self.in_features}, out_features={self.out_features}"
        if self.support.is_meta:
            return text
        return f"{text}, features_used={len(self.selected_features)}, nonzeros={int(self.support.sum())}"

    @property
    def selected_features(self) -> Tensor:
        """The sorted indices of the inputs that any output reads."""
        return self.support.any(0).nonzero()[:, 0]
