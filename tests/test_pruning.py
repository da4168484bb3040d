"""`prune_features` against the unpruned backbone with a sparse head."""

import contextlib
import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchl0cd import CompactHead, L0LinearHead, L0LogisticHead, load_pruned, prune_features


class Net(nn.Module):
    def __init__(self, width, embed, outputs=3, **layers):
        super().__init__()
        self.embed = embed
        for name, layer in layers.items():
            self.add_module(name, layer)
        self.fc = nn.Linear(width, outputs)

    def forward(self, x):
        return self.fc(self.embed(self, x))


def body(*layers):
    return {"embed": lambda net, x: net.body(x), "body": nn.Sequential(*layers)}


def convolution():
    return [nn.Conv2d(2, 6, 3, padding=1), nn.ReLU(), nn.Conv2d(6, 24, 3), nn.BatchNorm2d(24), nn.PReLU(24)]


def pooled(net, x):
    x = F.adaptive_avg_pool2d(F.gelu(net.conv(x)), 1)
    return x.view(x.size(0), -1)


def residual(net, x):
    x = net.first(x)
    return x + net.second(x.relu())


def linears():
    return {"first": nn.Linear(40, 24), "second": nn.Linear(24, 24)}


ROW, IMAGE = (40,), (2, 5, 5)
# The model, its input, and the layers that must shrink or else the reason why none can.
MODELS = {
    "mlp": (
        lambda: Net(24, **body(nn.Linear(40, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Dropout())),
        ROW,
        ("body.0", "body.1"),
    ),
    "cnn": (
        lambda: Net(24, **body(*convolution(), nn.AdaptiveAvgPool2d(1), nn.Flatten())),
        IMAGE,
        ("body.2", "body.3", "body.4"),
    ),
    "functional": (lambda: Net(24, pooled, conv=nn.Conv2d(2, 24, 3)), IMAGE, ("conv",)),
    "mean": (
        lambda: Net(24, lambda net, x: net.conv(x).relu().mean((2, 3)), conv=nn.Conv2d(2, 24, 3)),
        IMAGE,
        ("conv",),
    ),
    "residual": (lambda: Net(24, residual, **linears()), ROW, "residual"),
    "layer norm": (lambda: Net(24, **body(nn.Linear(40, 24), nn.LayerNorm(24))), ROW, "LayerNorm"),
    "feature map": (lambda: Net(216, **body(*convolution(), nn.Flatten())), IMAGE, "not whole channels"),
    "grouped": (lambda: Net(24, pooled, conv=nn.Conv2d(2, 24, 3, groups=2)), IMAGE, "grouped"),
    "reused": (
        lambda: Net(24, lambda net, x: net.second(net.second(net.first(x))), **linears()),
        ROW,
        "shared",
    ),
    "fixed size": (
        lambda: Net(24, lambda net, x: net.first(x).view(-1, 24), **linears()),
        ROW,
        "number of channels",
    ),
    "mixing pool": (
        lambda: Net(24, **body(nn.Linear(40, 24), nn.AvgPool1d(3, 1, 1))),
        ROW,
        "changes the others",
    ),
    "untraceable": (
        lambda: Net(24, lambda net, x: net.first(x if x.sum() < 1e9 else -x), **linears()),
        ROW,
        "cannot trace",
    ),
}


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


@pytest.mark.parametrize("name", MODELS)
def test_logits_equal_the_backbone_with_a_sparse_head(name, capsys):
    make, shape, outcome = MODELS[name]
    model, X = make(), torch.randn(150, *shape)
    y = X.flatten(1)[:, :3].argmax(1)
    model(X)  # moves the running statistics away from their defaults
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    unsafe = isinstance(outcome, str)
    with pytest.warns(UserWarning, match=outcome) if unsafe else contextlib.nullcontext():
        pruned = prune_features(model, [(X, y)], k=6)
    torch.testing.assert_close(model.state_dict(), before)
    assert torch.equal(state, torch.get_rng_state())
    assert all(part.training for part in (*model.modules(), *pruned.modules()))
    report = pruned.pruning_report
    assert (type(pruned.fc), report.shrunk) == ((CompactHead, ()) if unsafe else (nn.Linear, outcome))
    assert report.parameters == (size(model), size(pruned))
    assert f"{size(model):,} -> {size(pruned):,}" in capsys.readouterr().out

    model.eval()
    head = L0LogisticHead(model.fc.in_features, 3, k=6, budget="shared").fit(model.embed(model, X), y)
    assert list(report.features) == head.selected_features.tolist()
    assert report.loss == pytest.approx(
        [F.cross_entropy(net(X), y).item() for net in (model, pruned.eval())], rel=1e-4
    )
    new = torch.randn(9, *shape)
    for net in (pruned, load_pruned(make(), pruned.state_dict()).eval()):
        torch.testing.assert_close(net(new), head(model.embed(model, new)), atol=1e-3, rtol=1e-3)


def test_a_40_128_3_network_keeps_707_parameters_and_still_trains():
    model, X = nn.Sequential(nn.Linear(40, 128), nn.ReLU(), nn.Linear(128, 3)), torch.randn(300, 40)
    pruned = pickle.loads(pickle.dumps(prune_features(model, (X, (X[:, 0] > 0).long()), head="2", k=16)))
    assert (size(pruned), pruned(X).shape) == (707, (300, 3))
    pruned(X).sum().backward()
    assert all(parameter.grad.any() for parameter in pruned.parameters())


def test_real_targets_give_a_regression():
    model, X = Net(24, outputs=2, **body(nn.Linear(40, 24), nn.Tanh())), torch.randn(100, 40)
    pruned = prune_features(model, (X, X[:, :2]), k=5, verbose=False)
    head = L0LinearHead(24, 2, k=5, budget="shared").fit(model.body(X), X[:, :2])
    torch.testing.assert_close(pruned(X), head(model.body(X)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "classifier"}, r"choose from \['body.0', 'fc'\]"),
        ({"k": 0}, "k must be at least 1"),
        ({"lam": 1}, "no lam"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prune_features(MODELS["mlp"][0](), (torch.randn(9, 40), torch.arange(9) % 3), **options)
