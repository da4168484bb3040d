"""Shrink a small CNN to a quarter of its parameters, with no labels and no retraining."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchl0cd import prune_network

torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
images = torch.tensor(pixels / 16, dtype=torch.float32).view(-1, 1, 8, 8)
labels = torch.tensor(digits)
batches = list(zip(images[:1400].split(50), labels[:1400].split(50)))

model = nn.Sequential(
    nn.Conv2d(1, 16, 3),
    nn.ReLU(),
    nn.Conv2d(16, 32, 3, stride=2),
    nn.ReLU(),
    nn.Flatten(),
    nn.Linear(128, 64),
    nn.ReLU(),
    nn.Linear(64, 10),
)
optimiser = torch.optim.AdamW(model.parameters(), lr=5e-3)
for inputs, targets in 8 * batches:
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(inputs), targets).backward()
    optimiser.step()


def accuracy(network: nn.Module) -> float:
    return (network(images[1400:]).argmax(1) == labels[1400:]).float().mean().item()


small = prune_network(model, images[:1400].split(200), parameters=0.25)
print(f"test accuracy: {accuracy(model):.1%} -> {accuracy(small):.1%}")
