"""Each compiled kernel against its plain torch version, at awkward sizes."""

import itertools
import threading

import numpy as np
import pytest
import torch

from torchl0cd import _codes as codes
from torchl0cd._kernels import cpu, numba_math, numba_move, numba_sparse, numba_sums, torch_sums, torch_sweep
from torchl0cd._kernels.backend import select_backend
from torchl0cd._kernels.sweep import Sweep
from torchl0cd._losses import LOSSES, make_loss

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
SUMS = numba_sums, torch_sums


def close(ours, reference, dtype):
    tol = 2e-5 if dtype == torch.float32 else 1e-12
    torch.testing.assert_close(ours, reference, rtol=tol, atol=tol * max(1, float(reference.abs().max())))


@cpu.kernel
def compiled_terms(code, parameter, z, y, weight, r, h):
    return numba_math.loss_terms(code, parameter, z, y, weight, r, h)


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize("name", [name for name, loss in LOSSES.items() if loss.code is not None])
def test_losses_against_autograd_and_their_compiled_form(name, dtype):
    loss = make_loss(name, 1.5)
    z = torch.linspace(-30, 12, 1001, dtype=torch.float64).to(dtype).double().requires_grad_()
    y = (torch.arange(1001) % (2 if loss.targets == "binary" else 5)).double()
    (slope,) = torch.autograd.grad(loss.value(z, y).sum(), z, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), z)
    r, h = loss.derivatives(z.detach(), y)
    torch.testing.assert_close(r, slope)
    torch.testing.assert_close(h * (bend != 0), bend)  # Huber's tails are given some curvature

    arrays = [part.detach().to(dtype).numpy().copy() for part in (z, y, torch.ones_like(y), r, h)]
    arrays[3][:] = arrays[4][:] = np.nan
    tol = 1e-5 if dtype == torch.float32 else 1e-12
    assert compiled_terms(loss.code, loss.parameter, *arrays) == pytest.approx(
        loss.value(z, y).sum().item(), rel=tol
    )
    np.testing.assert_allclose(arrays[3], r, rtol=tol, atol=tol * (name != "logistic"))
    np.testing.assert_allclose(arrays[4], h, rtol=tol)


@pytest.mark.host
@DTYPES
def test_the_curvature_that_ranks_logistic_moves_promises_gains_in_proportion_to_the_loss(dtype):
    logistic = make_loss("logistic", 1.0)
    z, y = torch.linspace(-40, 40, 161, dtype=dtype), (torch.arange(161) % 2).to(dtype)
    value = torch.logaddexp(torch.zeros(1), z.double() * (1 - 2 * y))
    arrays = [part.numpy().copy() for part in (z, y, torch.ones_like(y), z, z)]
    compiled_terms(logistic.for_moves.code, 0.0, *arrays)
    for r, h in (logistic.for_moves.derivatives(z, y), map(torch.from_numpy, arrays[3:])):
        np.testing.assert_allclose(r, logistic.derivatives(z, y)[0], rtol=1e-5)
        np.testing.assert_allclose(r.double() ** 2 / h, value / np.log(2), rtol=2e-5)
        assert float(h[80]) == pytest.approx(0.25)


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize(
    ("sets", "n", "p", "units"), [(1, 1, 1, 1), (1, 1027, 37, 70), (3, 130, 9, 6), (1, 35, 4099, 2)]
)
def test_sums_over_rows(sets, n, p, units, dtype):
    X, source = torch.randn(sets, n, p, dtype=dtype) + 3, torch.arange(units) * sets // units
    center, gain = X.mean(1), torch.rand(sets, p, dtype=dtype) + 0.5
    kept = torch.rand(units, n) < 0.7
    r, h = torch.randn(units, n, dtype=dtype) * kept, torch.rand(units, n, dtype=dtype) * kept
    ids, blocks = torch.randint(sets * p, (5,)), [torch.zeros(6, n + 2, dtype=dtype) for _ in range(2)]
    for sums, block in zip(SUMS, blocks):
        sums.gather(X, center, gain, ids, block, torch.tensor([5, 0, 3, 1, 2]), 2)
    close(*blocks, dtype)
    block, index = torch.randn(9, n, dtype=dtype), torch.randint(-1, 9, (units, 7))
    for name, *arguments in (
        ("moments", X, center.double(), h, source),
        ("screen", X, center, gain, source, r, h),
        ("screen", X, center, gain, source, r, None),
        ("margins", block, index, torch.randn(units, 7, dtype=torch.float64)),
        *(("gram", block, index, r, h, head) for head in (0, 3, 7)),
    ):
        close(getattr(numba_sums, name)(*arguments), getattr(torch_sums, name)(*arguments), dtype)


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize("centred", [True, False])
def test_standardising_from_moments(centred, dtype):
    X, weights = 3 * torch.randn(2, 40, 19, dtype=dtype) + 100, torch.rand(6, 40, dtype=dtype)
    X[0, :, 4], X[1, :20, 5], weights[3, 20:] = 7, 7, 0  # constant always, and under one row of weights
    shift, source = X[:, 0].double(), torch.arange(6) // 3
    moments, totals = torch_sums.moments(X, shift, weights, source), weights.double().sum(1)
    ours, reference = (s.standardise(moments.clone(), totals, shift, centred, dtype) for s in SUMS)
    for part, expected in zip(ours[:-1], reference[:-1], strict=True):
        close(part, expected, dtype)
    for center, gain, mean, *_, usable in (ours, reference):
        assert (~usable).nonzero().tolist() == [[0, 4], [1, 4], [2, 4], [3, 5]]
        Z = ((X.double() - center[:, None]) * gain[:, None])[source]
        close(mean, (Z * weights[..., None]).sum(1) / totals[:, None], dtype)
    for bad in (torch.nan, torch.inf):
        moments[1, 5, 18] = bad
        assert [s.standardise(moments.clone(), totals, shift, centred, dtype) for s in SUMS] == [None, None]


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize(("p", "width"), [(1, 1), (33, 33), (400, 96), (5000, 24)])
def test_ranking_against_a_stable_sort(p, width, dtype):
    normal = torch.randn(p, dtype=dtype)
    slopes = torch.stack([normal, normal.round(), 0 * normal, (10 * normal).exp().clamp(max=1e15)])
    slopes = torch.cat([slopes, normal[None] * (torch.rand(p) < 0.01)])
    damping = torch.zeros(1, p, dtype=dtype).masked_fill(torch.rand(p) < 0.2, torch.inf)
    used, found = torch.randint(-1, p, (len(slopes), 3)), np.empty((len(slopes), width), np.int64)
    sums, bends, extra, taken = cpu.arrays(slopes[None], torch.ones_like(damping), damping, used)
    totals, rows = np.zeros((len(slopes), 2)), np.zeros((len(slopes), 4), np.int64)
    numba_move.rank(sums, totals, bends, extra, rows, taken, found, True, False, 0.0, 0, len(slopes))
    barred = (torch.arange(p) == used[..., None]).any(1) | damping.isinf()
    score, order = slopes.square().masked_fill(barred, -1).sort(dim=1, descending=True, stable=True)
    assert found.tolist() == order.masked_fill(score < 0, -1)[:, :width].tolist()


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize(("n", "p"), [(1, 70), (1027, 1031)])
def test_screening_from_the_nonzeros(n, p, dtype):
    X = torch.randn(1, n, p, dtype=dtype) * (torch.rand(n, p) < 0.05)
    center, gain = torch.rand(2, 1, p, dtype=dtype) + 0.5
    (r, h), source = torch.rand(2, 3, n, dtype=dtype), torch.zeros(3, dtype=torch.long)
    nonzeros = numba_sparse.nonzeros(X[0], 0.2)
    for bends in (h, None):
        expected = torch_sums.screen(X, center, gain, source, r, bends)
        close(numba_sparse.screen(nonzeros, center, gain, r, bends), expected, dtype)
    for share in (0.1, 0.9):  # refused from a sample of rows, and from the full count
        assert numba_sparse.nonzeros(X[0], share * float((X != 0).double().mean())) is None


@pytest.mark.host
@DTYPES
@pytest.mark.parametrize(("problems", "classes", "n"), [(1, 2, 1), (2, 5, 1031)])
def test_softmax_passes_against_autograd(problems, classes, n, dtype):
    block, index = torch.randn(9, n, dtype=dtype), torch.randint(-1, 9, (problems, classes, 6))
    w, v = 3 * torch.randn(2, *index.shape, dtype=torch.float64)
    labels, weight = torch.randint(classes, (problems, n + 3)), torch.rand(problems, n + 3, dtype=dtype)
    y = torch.nn.functional.one_hot(labels, classes).mT.to(dtype).contiguous()

    def loss(w):
        z = ((w * (index >= 0))[..., None] * block.double()[index]).sum(2)
        return (torch.nn.functional.cross_entropy(z, labels[:, 3:], reduction="none") * weight[:, 3:]).sum()

    for sums in SUMS:
        p = torch.zeros_like(y)
        value, gradient = sums.softmax(block, index, w, y, weight, p, 3)
        close(value.sum(), loss(w), dtype)
        close(gradient, torch.func.grad(loss)(w), dtype)
        close(
            sums.softmax_product(block, index, v, weight, p, 3),
            torch.autograd.functional.vhp(loss, w, v)[1],
            dtype,
        )


@DTYPES
@pytest.mark.parametrize(("batch", "p", "n"), [(1, 1, 1), (3, 5, 257), (2, 9, 1031)])
def test_the_devices_sweep(batch, p, n, dtype, device):
    columns, x = torch.randn(batch, p, n, dtype=dtype), torch.randn(batch, p, dtype=dtype)
    y, order = (columns[:, 0] + torch.randn(batch, n) > 0).to(dtype), torch.randint(p, (2 * p,))
    for code, model in itertools.product((codes.SQUARED, codes.LOGISTIC), ("plain", "exact", "nonnegative")):
        curvature, starts = (
            (torch.rand_like(x) + 3) * (0.01 if model == "exact" else 1),
            1 - torch.arange(2 * p) % 2,
        )
        flags = (model == "exact", model == "nonnegative")
        job = Sweep(columns, y, curvature, 0.1 * torch.rand_like(x), order, starts, code, 1 / n, 0.1, *flags)
        results = [(x.clone(), (x[:, None] @ columns)[:, 0].clone()) for _ in range(2)]
        select_backend("auto", device).sweep(job, *results[0])
        torch_sweep.sweep(job, *results[1])
        for ours, reference in zip(*results):
            close(ours, reference, dtype)


@pytest.mark.parametrize("team", ["openmp", "pool"])
def test_work_is_spread_once_over_threads_and_errors_come_back(team, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if team == "pool":
        monkeypatch.setattr(cpu, "_openmp_team", lambda: None)
    both, seen = threading.Barrier(2, timeout=30), []

    def run(start, stop):
        both.wait()
        seen.extend(range(start, stop))

    def interrupt(start, stop):
        raise KeyboardInterrupt

    cpu.spread(run, 11, 1e9, pieces=1)
    assert sorted(seen) == list(range(11))
    with pytest.raises(KeyboardInterrupt):
        cpu.spread(interrupt, 11, 1e9)
