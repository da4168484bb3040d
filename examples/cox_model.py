"""Choose the covariates of a Cox proportional-hazards model: a loss that no built-in fit knows."""

import torch

from torchl0cd import minimize

torch.manual_seed(0)
X = torch.randn(600, 200, dtype=torch.float64)
treatment = 0  # its effect is wanted, however small
log_hazard = -0.2 * X[:, treatment] + 0.9 * X[:, 10] - 0.7 * X[:, 50] + 0.6 * X[:, 120]
failure = torch.empty_like(log_hazard).exponential_() / log_hazard.exp()
censoring = 2 * torch.empty_like(log_hazard).exponential_()
time = torch.minimum(failure, censoring)
event = failure <= censoring

# With the longest time first, those at risk at each event are the rows up to it. No two times are equal.
order = time.argsort(descending=True)
X_sorted = X[order]
event_sorted = event[order]


def negative_log_partial_likelihood(weights: torch.Tensor) -> torch.Tensor:
    risk = X_sorted @ weights
    return ((risk.logcumsumexp(0) - risk) * event_sorted).sum() / event_sorted.sum()


result = minimize(negative_log_partial_likelihood, X.new_zeros(200), k=3, keep=[treatment])
for column in result.support.nonzero().flatten().tolist():
    print(f"covariate {column}: hazard ratio {result.x[column].exp():.2f}")
