"""Select the columns of a table inside an ordinary training loop."""

import torch
from torch import nn

from torchl0cd import L0InputLayer

torch.manual_seed(0)
rows = 3000
table = {f"sensor {number}": 10 * torch.randn(rows, 1) for number in range(30)}
table["age"] = 20 + 60 * torch.rand(rows, 1)
for name in ("region", "channel"):
    table[name] = nn.functional.one_hot(torch.randint(4, (rows,))).float()
X = torch.cat(list(table.values()), 1)
columns = [name for name, values in table.items() for _ in range(values.shape[1])]
# The two sensors matter only together, so no linear model would choose them.
risk = table["sensor 3"] * table["sensor 17"] / 50 + (table["age"] - 50) / 20 + 2 * table["region"][:, :1]
y = (risk[:, 0] > 0.5).long()

layer = L0InputLayer(X.shape[1], 32, k=4, steps=600, groups=columns)
model = nn.Sequential(layer, nn.ReLU(), nn.Linear(32, 2))
optimiser = torch.optim.AdamW(model.parameters(), lr=5e-3)

for _ in range(900):
    batch = torch.randint(2500, (128,))
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
    optimiser.step()
    layer.step()

model[0] = layer.compact()
accuracy = (model(X[2500:]).argmax(1) == y[2500:]).float().mean()
print(sorted({columns[index] for index in layer.selected_features.tolist()}), f"test accuracy {accuracy:.1%}")
