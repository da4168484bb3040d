"""Cutting channels out of layers, in place."""

from __future__ import annotations

from torch import Tensor, nn

#: Layers that make channels, and layers with state for each channel: the attribute that counts them.
PRODUCERS: dict[type, str] = {
    nn.Linear: "out_features",
    **dict.fromkeys((nn.Conv1d, nn.Conv2d, nn.Conv3d), "out_channels"),
}
_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.InstanceNorm1d,
    nn.InstanceNorm2d,
    nn.InstanceNorm3d,
)
PER_CHANNEL = {nn.PReLU: "num_parameters", **dict.fromkeys((*_NORMS, nn.SyncBatchNorm), "num_features")}


def keep_channels(layer: nn.Module, channels: Tensor) -> None:
    attribute = {**PRODUCERS, **PER_CHANNEL}[type(layer)]
    if isinstance(layer, nn.PReLU) and layer.num_parameters == 1:
        return
    for name, parameter in list(layer.named_parameters(recurse=False)):
        kept = parameter.detach()[channels.to(parameter.device)]
        setattr(layer, name, nn.Parameter(kept, parameter.requires_grad))
    for name, buffer in list(layer.named_buffers(recurse=False)):
        if buffer.ndim:
            setattr(layer, name, buffer[channels.to(buffer.device)])
    setattr(layer, attribute, len(channels))


def replace(model: nn.Module, name: str, layer: nn.Module) -> None:
    parent, _, own = name.rpartition(".")
    setattr(model.get_submodule(parent), own, layer.train(model.get_submodule(name).training))
