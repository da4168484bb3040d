"""Probe sparse activations for many concepts in one batch. Each concept here is planted in three units."""

import numpy as np
import scipy.sparse

from torchl0cd import fit_linear

rng = np.random.default_rng(0)
activations = scipy.sparse.random(5000, 4096, density=0.01, format="csc", dtype=np.float32, random_state=rng)
planted = rng.choice(4096, size=(50, 3), replace=False)
concepts = np.hstack([activations[:, units].toarray().sum(1, keepdims=True) > 0.1 for units in planted])

fit = fit_linear(activations, concepts, loss="logistic", k=3, l2="auto")  # each concept gets its own ridge
found = [row.nonzero().flatten().tolist() for row in fit.support]
print(f"concept 0: planted in {sorted(planted[0].tolist())}, found in {found[0]}")
print(f"{sum(a == sorted(b) for a, b in zip(found, planted))} of 50 concepts recovered")
