"""Fill Numba's cache for both dtypes."""

import torch

from torchl0cd import fit_linear

for dtype in (torch.float32, torch.float64):
    fit_linear(torch.randn(50, 60, dtype=dtype), torch.arange(50) % 3, loss="multinomial", lam=0.1, effort=0)
    fit_linear(torch.randn(50, 60, dtype=dtype), torch.arange(50) % 2, loss="logistic", k=2, effort=2)
