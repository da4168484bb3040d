"""Solve 1,000 regressions, each with its own data, in one call on the best device present."""

import torch

from torchl0cd import fit_linear

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
X = torch.randn(1000, 100, 60, device=device)
truth = torch.rand(1000, 60, device=device).argsort(1) < 5
y = (X * truth[:, None]).sum(2) + 0.3 * torch.randn(1000, 100, device=device)

fit = fit_linear(X, y, loss="squared", lam=0.03)
recovered = int((fit.support[:, 0] == truth).all(1).sum())
print(f"{recovered} of 1000 supports recovered on {device} by {fit.backend}")
