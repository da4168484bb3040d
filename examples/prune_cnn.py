"""Remove the channels of a small CNN that its head does not need."""

from collections import OrderedDict

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchl0cd import prune_features

torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
X = torch.tensor(images / 16, dtype=torch.float32).view(-1, 1, 8, 8)
y = torch.tensor(labels)
batches = list(zip(X[:1400].split(50), y[:1400].split(50)))

first = nn.Conv2d(1, 16, 3), nn.ReLU()
second = nn.Conv2d(16, 96, 3), nn.BatchNorm2d(96), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
model = nn.Sequential(OrderedDict(features=nn.Sequential(*first, *second), fc=nn.Linear(96, 10)))
optimiser = torch.optim.AdamW(model.parameters(), lr=5e-3)
for inputs, targets in 8 * batches:
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(inputs), targets).backward()
    optimiser.step()

pruned = prune_features(model.eval(), batches, head="fc", k=16)
for name, net in (("original", model), ("pruned", pruned)):
    print(f"{name} test accuracy: {(net(X[1400:]).argmax(1) == y[1400:]).float().mean():.1%}")
