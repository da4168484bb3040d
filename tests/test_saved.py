"""What release 0.1.0 saved still opens, and still works. `programs/save_release.py` made the files."""

import copy
import dataclasses
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch
from sklearn.base import clone, is_regressor
from torch import nn
from torch.testing import assert_close

import torchl0cd as l0
from torchl0cd import plots

pytestmark = [
    pytest.mark.host,
    # torch's own loader of pickled tensors says this in some versions.
    pytest.mark.filterwarnings("ignore:TypedStorage is deprecated"),
]
FOLDER = Path(__file__).parent / "checkpoints" / "0.1.0"
EXPECTED = torch.load(FOLDER / "expected.pt", weights_only=True)
X = EXPECTED["X"]
HEADS = ["logistic_head", "logistic_head_unfitted", "linear_head", "linear_head_unfitted"]
COMPACT = ["compact_shared", "compact_per_output"]
PRUNED = {"pruned_shrunk": nn.ReLU, "pruned_by_index": lambda: nn.LayerNorm(12)}


def opened(name):
    saved = (FOLDER / f"{name}.pkl").read_bytes()
    if b"numpy._core" in saved:
        pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays of NumPy 2")
    return pickle.loads(saved), EXPECTED[name]


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.pkl")))
def test_every_object_is_whole_and_can_be_saved_again(name):
    value, expected = opened(name)
    assert repr(value).partition("(")[0] == expected["repr"].partition("(")[0]
    for again in (copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
        assert repr(again) == repr(value)
    if dataclasses.is_dataclass(value):
        assert [field.name for field in dataclasses.fields(value) if not hasattr(value, field.name)] == []


def test_a_linear_fit():
    fit, expected = opened("linear_fit")
    assert_close(fit.predict(X), expected["output"])
    assert_close(fit.predict(pd.DataFrame(X.numpy(), columns=list("abcdefgh"))), expected["output"])
    assert l0.summarize(fit) == expected["summary"]
    warm = l0.fit_linear(X, EXPECTED["classes"], loss="multinomial", k=2, init=fit)
    assert float(warm.objective) <= float(fit.objective) + 1e-6


@pytest.mark.parametrize("over", ["k", "lam"])
def test_paths(over):
    path, expected = opened(f"path_over_{over}")
    assert_close(torch.stack([fit.predict(X) for fit in path]), expected["output"])
    assert_close(path.weight, expected["weight"])
    assert_close(path.objective, expected["objective"])
    assert (path.lams is None) == (over == "k")


def test_a_selection():
    selection, expected = opened("selection")
    assert_close(selection.fit.predict(X), expected["output"])
    ax = plots.plot_scores(selection)
    assert_close(torch.tensor(ax.lines[0].get_ydata()), expected["scores"][0].mean(0))
    ax.figure.clear()


@pytest.mark.parametrize("name", [*HEADS, *COMPACT, *PRUNED])
def test_modules_compute_and_train(name):
    module, expected = opened(name)
    assert_close(module(X), expected["output"])
    assert_close(module.state_dict(), expected["state"])
    module(X).square().mean().backward()
    torch.optim.SGD(module.parameters(), 0.01).step()
    assert module(X).square().mean() < expected["output"].square().mean()


@pytest.mark.parametrize("name", [*HEADS, *COMPACT])
def test_states_load_into_new_heads(name):
    old, expected = opened(name)
    fresh = type(old)(8, old.out_features, dtype=X.dtype)
    fresh.load_state_dict(expected["state"])
    assert_close(fresh(X), expected["output"])
    assert torch.equal(fresh.selected_features, old.selected_features)


@pytest.mark.parametrize("name", HEADS)
def test_heads_refit_with_their_options(name):
    head, _ = opened(name)
    y = EXPECTED["classes" if "logistic" in name else "real"]
    fresh = type(head)(8, head.out_features, k=2, l2=1e-2, dtype=X.dtype).fit(X, y)
    assert_close(head.fit(X, y)(X), fresh(X))
    assert_close(head.compact()(X), fresh(X))


@pytest.mark.parametrize("name", PRUNED)
def test_pruned_models_keep_their_report_and_their_states_load(name):
    pruned, expected = opened(name)
    assert pruned.pruning_report.features == expected["features"]
    assert str(pruned.pruning_report) == expected["report"]
    network = nn.Sequential(nn.Linear(8, 12), PRUNED[name](), nn.Linear(12, 3)).double()
    assert_close(l0.load_pruned(network, expected["state"], head="2")(X), expected["output"])


@pytest.mark.parametrize("name", ["least_squares", "logistic"])
def test_objectives_can_be_minimised(name):
    f, expected = opened(name)
    assert_close(f(X[0]), expected["value"])
    result = l0.minimize(f, torch.zeros_like(X[0]), lam=expected["lam"])
    assert_close(result.x, expected["minimum"], atol=1e-5, rtol=0)


def test_a_result_and_its_certificate():
    result, expected = opened("result")
    for field in ("x", "objective", "history"):
        assert_close(getattr(result, field), expected[field])
    certificate, _ = opened("certificate")
    again = l0.classify_minimum(opened("least_squares")[0], result.x, lam=1.0)
    for field in ("basic", "iht", "separable", "exact"):
        assert torch.equal(getattr(certificate, field), getattr(again, field))


def test_a_block():
    block, expected = opened("block")
    assert_close(block.objective(block.x), expected["value"])
    assert_close(block.x - block.gradient / block.curvature, expected["step"])


@pytest.mark.parametrize("name", ["classifier", "classifier_cv", "regressor", "regressor_cv", "selector"])
def test_estimators_predict_clone_and_refit(name):
    model, expected = opened(name)
    frame = pd.DataFrame(X.numpy(), columns=list("abcdefgh"))

    def output(estimator):
        return torch.tensor(getattr(estimator, expected["method"])(frame))

    assert_close(output(model), expected["output"])
    assert model.get_params() == type(model)(**expected["params"]).get_params()
    y = EXPECTED["real" if is_regressor(model) else "classes"].numpy()
    assert_close(output(clone(model).fit(frame, y)), output(model.fit(frame, y)))
