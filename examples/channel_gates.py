"""Sparse gates on the hidden units of a frozen network, under its own loss."""

import torch
from torch import nn

from torchl0cd import minimize_parameters


class Gate(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(width))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.scale


torch.manual_seed(0)
X = torch.randn(500, 8)
y = (X[:, 0] * X[:, 1] > 0).long()
net = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), Gate(32), nn.Linear(32, 16), nn.Tanh(), nn.Linear(16, 2))


def loss() -> torch.Tensor:
    return nn.functional.cross_entropy(net(X), y, label_smoothing=0.1)


optimiser = torch.optim.AdamW([p for name, p in net.named_parameters() if name != "2.scale"], lr=1e-2)
for _ in range(100):
    net.zero_grad()
    loss().backward()
    optimiser.step()

print(f"32 gates open: accuracy {(net(X).argmax(1) == y).float().mean():.1%}")
result = minimize_parameters(net.requires_grad_(False), loss, "2.scale", k=8)
print(f"{int(result.support.sum())} gates open: accuracy {(net(X).argmax(1) == y).float().mean():.1%}")
