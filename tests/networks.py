"""Small networks of each shape that `prune_network` meets."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional as F


class Wired(nn.Module):
    """Named layers, and a function that connects them."""

    def __init__(self, wiring, **layers):
        super().__init__()
        self.wiring = wiring
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.wiring(self, x)


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def relative_error(found, wanted):
    return float((found - wanted).detach().norm() / wanted.detach().norm())


def norm(channels, kind=nn.BatchNorm2d):
    """A batch norm that is far from the identity."""
    layer = kind(channels)
    with torch.no_grad():
        layer.weight.uniform_(0.5, 2)
        layer.bias.normal_(0, 0.3)
        layer.running_mean.normal_(0, 0.3)
        layer.running_var.uniform_(0.1, 0.5)
    return layer


def mlp():
    return nn.Sequential(
        nn.Linear(6, 16), nn.ReLU(inplace=True), nn.Linear(16, 12), nn.Tanh(), nn.Linear(12, 3)
    )


def gated():
    def wiring(net, x):
        return x + net.down(F.silu(net.gate(x)) * net.up(x))

    return Wired(wiring, gate=nn.Linear(6, 16), up=nn.Linear(6, 16), down=nn.Linear(16, 6, bias=False))


def fused_gate():
    def wiring(net, x):
        gate, value = net.both(x).chunk(2, -1)
        return net.down(F.gelu(gate) * value)

    return Wired(wiring, both=nn.Linear(6, 32), down=nn.Linear(16, 6))


def transformer():
    layer = nn.TransformerEncoderLayer(6, 2, 16, batch_first=True)
    return nn.TransformerEncoder(layer, 2)


def basic_block(channels=4):
    return Wired(
        lambda net, x: net.bn2(net.conv2(net.bn1(net.conv1(x)).relu_())).add_(x).relu_(),
        conv1=nn.Conv2d(channels, 8, 3, padding=1, bias=False),
        bn1=norm(8),
        conv2=nn.Conv2d(8, channels, 3, padding=1, bias=False),
        bn2=norm(channels),
    )


def resnet():
    layers = OrderedDict(
        stem=nn.Conv2d(3, 4, 3),
        a=basic_block(),
        b=basic_block(),
        pool=nn.AdaptiveAvgPool2d(1),
        flatten=nn.Flatten(),
        fc=nn.Linear(4, 3),
    )
    return nn.Sequential(layers)


def inverted_residual():
    def wiring(net, x):
        wide = F.hardswish(net.bn(net.depthwise(net.expand(x).relu())))
        gate = net.excite(net.squeeze(wide.mean((2, 3), keepdim=True)).tanh()).sigmoid()
        return x + net.project(wide * gate)

    return Wired(
        wiring,
        expand=nn.Conv2d(3, 12, 1),
        depthwise=nn.Conv2d(12, 12, 3, padding=1, groups=12),
        bn=norm(12),
        squeeze=nn.Conv2d(12, 4, 1),
        excite=nn.Conv2d(4, 12, 1),
        project=nn.Conv2d(12, 3, 1),
    )


def convnext():
    def wiring(net, x):
        tokens = net.norm(net.depthwise(x).permute(0, 2, 3, 1))
        return x + net.scale * net.down(F.gelu(net.up(tokens))).permute(0, 3, 1, 2)

    return Wired(
        wiring,
        depthwise=nn.Conv2d(3, 3, 3, padding=1, groups=3),
        norm=nn.LayerNorm(3),
        up=nn.Linear(3, 12),
        down=nn.Linear(12, 3),
        scale=nn.Parameter(torch.rand(3, 1, 1)),
    )


def lenet():
    return nn.Sequential(nn.Conv2d(3, 8, 3), nn.PReLU(8), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(32, 3))


def dilated():
    second = nn.Conv1d(8, 4, 3, stride=2, dilation=2, padding=2, padding_mode="reflect")
    return nn.Sequential(nn.Conv1d(5, 8, 2), nn.GELU(), second)


def two_readers():
    def wiring(net, x):
        shared = net.trunk(x).tanh()
        return torch.cat([net.left(shared), net.right(shared)], -1)

    return Wired(wiring, trunk=nn.Linear(6, 16), left=nn.Linear(16, 2), right=nn.Linear(16, 3))


class Shape(NamedTuple):
    """`hidden` gives the channels of each hidden layer, and `makers` every layer with a weight for each."""

    make: Callable
    example: tuple
    hidden: dict
    makers: tuple


ROW = (6,)
TOKENS = (5, 6)
IMAGE = (3, 6, 6)
SHAPES = {
    "mlp": Shape(mlp, TOKENS, {"0": 16, "2": 12}, ("0", "2")),
    "gated": Shape(gated, TOKENS, {"gate": 16}, ("gate", "up")),
    "fused gate": Shape(fused_gate, TOKENS, {"both": 16}, ("both",)),
    "transformer": Shape(
        transformer,
        TOKENS,
        {"layers.0.linear1": 16, "layers.1.linear1": 16},
        ("layers.0.linear1", "layers.1.linear1"),
    ),
    "resnet": Shape(resnet, IMAGE, {"a.conv1": 8, "b.conv1": 8}, ("a.conv1", "a.bn1", "b.conv1", "b.bn1")),
    "inverted residual": Shape(
        inverted_residual,
        IMAGE,
        {"squeeze": 4, "expand": 12},
        ("expand", "depthwise", "bn", "squeeze", "excite"),
    ),
    "convnext": Shape(convnext, IMAGE, {"up": 12}, ("up",)),
    "lenet": Shape(lenet, IMAGE, {"0": 8}, ("0", "1")),
    "dilated": Shape(dilated, (5, 9), {"0": 8}, ("0",)),
    "two readers": Shape(two_readers, ROW, {"trunk": 16}, ("trunk",)),
}
