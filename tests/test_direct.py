"""One small binary problem takes a shortcut. As a batch of one data set it takes the long way."""

import numpy as np
import pytest
import torch
from truth import make_data, objective

from torchl0cd import fit_linear
from torchl0cd._linear import session

pytestmark = pytest.mark.host

WEIGHTS = torch.arange(50) % 4


def both_ways(monkeypatch, X, y, shortcut, **options):
    options = {"loss": "logistic", "k": 4, **options}
    long = fit_linear(X[None], y[None], **options)
    if shortcut:
        monkeypatch.delattr(session, "make_task")
    fit = fit_linear(X, y, **options)
    for name in ("support", "weight", "bias", "objective", "converged"):
        torch.testing.assert_close(getattr(fit, name), getattr(long, name)[0], rtol=1e-4, atol=1e-6)
    assert fit.backend == long.backend
    return fit


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {"k": 1, "effort": 2},
        {"k": 20},
        {"effort": 2},
        {"loss": "squared_hinge", "l2": 0.1},
        {"sample_weight": WEIGHTS},
        {"class_weight": "balanced", "budget": "total"},
    ],
)
def test_the_shortcut_gives_the_same_fit(monkeypatch, dtype, options):
    X, y = make_data("logistic", n=50, p=1200, active=20)
    X[:, ::7] = 3
    both_ways(monkeypatch, X.to(dtype), y, True, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"k": 33},
        {"k": 6, "effort": 2},
        {"effort": 0},
        {"keep": [5]},
        {"groups": np.arange(1200) // 2},
        {"nonnegative": True},
        {"standardize": False},
        {"fit_intercept": False},
        {"loss": "huber"},
    ],
)
def test_options_that_the_shortcut_lacks_are_not_ignored(monkeypatch, options):
    both_ways(monkeypatch, *make_data("logistic", n=50, p=1200, active=20), False, **options)


def test_the_shortcut_takes_raw_arrays_and_reports_their_objective(monkeypatch):
    X, y = make_data("logistic", n=50, p=300)
    X, labels = (100 + 10 * X).round(), (2 * y - 1).numpy().astype(np.int8)
    fit = both_ways(monkeypatch, np.asfortranarray(X.numpy().astype(np.int32)), labels, True, l2=0.01)
    expected = objective("logistic", X, y, fit.weight.double(), fit.bias.double(), 0.01)
    torch.testing.assert_close(fit.objective.double(), expected, rtol=1e-4, atol=0)


def test_the_shortcut_leaves_bad_values_to_the_usual_errors():
    X, y = make_data("logistic", n=50, p=300)
    with pytest.raises(ValueError, match="zero on all rows"):
        fit_linear(X, y, loss="logistic", k=2, sample_weight=0 * WEIGHTS)
    X[3, 8] = torch.nan
    with pytest.raises(ValueError, match=r"X must be finite.*\[3, 8\]"):
        fit_linear(X, y, loss="logistic", k=2)
