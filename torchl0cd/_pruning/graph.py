"""Finding the layers whose channels feed a head and nothing else."""

from __future__ import annotations

import operator
from collections import Counter

import torch
from torch import fx, nn
from torch.nn import functional as F

from .._modules.masked import MaskedLayer
from .surgery import PER_CHANNEL, PRODUCERS

_POOLS = [f"{kind}Pool{rank}d" for kind in ("Avg", "Max", "AdaptiveAvg", "AdaptiveMax") for rank in (1, 2, 3)]
_ACTIVATIONS = (
    "ReLU ReLU6 LeakyReLU ELU SELU CELU GELU SiLU Mish Tanh Sigmoid LogSigmoid Softplus Softsign Hardtanh "
    "Hardswish Hardsigmoid"
)
_MODULES = {
    getattr(nn, name)
    for name in [
        *_ACTIVATIONS.split(),
        *_POOLS,
        "Identity",
        "Flatten",
        "Dropout",
        "Dropout1d",
        "Dropout2d",
        "Dropout3d",
    ]
}
#: Functions and methods that keep channels apart. The result is also checked on data, which catches a
#: reshape or a mean along the wrong axis.
_CALLS = {
    *(name.lower() for name in _ACTIVATIONS.split()),
    *(f"{kind}_pool{rank}d" for kind in ("avg", "max", "adaptive_avg", "adaptive_max") for rank in (1, 2, 3)),
    *("leaky_relu", "relu_", "dropout", "dropout1d", "dropout2d", "dropout3d"),
    *("flatten", "view", "reshape", "squeeze", "contiguous", "mean", "amax"),
}
_FUNCTIONS = {getattr(space, name) for space in (torch, F) for name in _CALLS if hasattr(space, name)}


class Unsafe(Exception):
    """The head's inputs cannot be removed at their source. The message says why."""


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return isinstance(module, MaskedLayer) or super().is_leaf_module(module, name)


def _reads_shape_only(node: fx.Node) -> bool:
    return node.target in ("size", "dim") or (node.target is getattr and node.args[1] == "shape")


def _describe(model: nn.Module, node: fx.Node) -> str:
    if node.op == "call_module":
        return f"{node.target} ({type(model.get_submodule(str(node.target))).__name__})"
    if node.target in (operator.add, operator.iadd, torch.add, "add", "add_"):
        return "a sum of branches (a residual connection)"
    return "the model's input" if node.op == "placeholder" else f"the operation {node.name}"


def _chain(model: nn.Module, head: str) -> list[str]:
    try:
        nodes = list(_Tracer().trace(model).nodes)
    except Exception as error:  # tracing runs the user's code, which can raise anything
        raise Unsafe(f"torch.fx cannot trace the model ({error})") from error
    calls = Counter(node.target for node in nodes if node.op == "call_module")
    read = {str(node.target).rpartition(".")[0] for node in nodes if node.op == "get_attr"}
    owners = Counter(id(parameter) for _, parameter in model.named_parameters(remove_duplicate=False))
    if calls[head] != 1:
        raise Unsafe(f"{head} is not called once as a layer of its own")
    node, layers = next(node for node in nodes if node.op == "call_module" and node.target == head), []
    while True:
        node = node.all_input_nodes[0]
        module = model.get_submodule(str(node.target)) if node.op == "call_module" else None
        known = node.target in (_CALLS if node.op == "call_method" else _FUNCTIONS)
        if type(module) not in (*_MODULES, *PER_CHANNEL, *PRODUCERS) and not known:
            raise Unsafe(f"the head's inputs come through {_describe(model, node)}")
        if sum(not _reads_shape_only(user) for user in node.users) > 1:
            raise Unsafe(f"the output of {_describe(model, node)} is also used elsewhere")
        if module is None or type(module) in _MODULES:
            continue
        shared = any(owners[id(parameter)] > 1 for parameter in module.parameters())
        if calls[node.target] > 1 or node.target in read or shared or module._forward_pre_hooks:
            raise Unsafe(f"{_describe(model, node)} is shared or has hooks")
        if getattr(module, "groups", 1) != 1:
            raise Unsafe(f"{_describe(model, node)} is a grouped convolution")
        layers.append(str(node.target))
        if type(module) in PRODUCERS:
            return layers[::-1]


def feeding_layers(model: nn.Module, head: str, width: int) -> list[str]:
    """The Linear or convolution behind the head's `width` inputs, then the per-channel layers after it.

    It changes the model's modes. Both are traced, since a branch may exist only in training.
    """
    layers = _chain(model.eval(), head)
    if _chain(model.train(), head) != layers:
        raise Unsafe("the model takes another path in training")
    if len(model.get_submodule(layers[0]).get_parameter("weight")) != width:
        raise Unsafe(f"the head reads positions of {layers[0]}'s feature map, not whole channels")
    return layers
