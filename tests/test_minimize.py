"""The paper's properties over models, objectives and block shapes, and the solvers' interface."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import nn
from torch.nn import functional as F
from truth import global_minimum

from torchl0cd import LeastSquares, Logistic, classify_minimum, iht, minimize, minimize_parameters

N = 6
MODELS = ["separable", "general", "exact"]
BLOCKS = {
    "scalars": [[j] for j in range(N)],
    "pairs": [[0, 1], [2, 3], [4, 5]],
    "uneven": [[4], [0, 5, 2], [3, 1]],
}


class Case:
    """An objective, built in and by formula, with a bound on its Hessian."""

    def __init__(self, kind, rows=20, seed=0):
        rng = np.random.default_rng(seed)
        self.A = A = torch.tensor(rng.normal(size=(rows, N)) + 0.5 * rng.normal(size=(rows, 1)))
        self.b = b = A[:, 0] - 1.5 * A[:, 3] + A[:, 4] + 0.5 * torch.tensor(rng.normal(size=rows))
        self.x0, y = torch.tensor(rng.normal(size=N)), (b > 0).double()
        if kind == "squares":
            self.builtin, self.f = LeastSquares(A, b), lambda x: 0.5 * (A @ x - b).square().sum()
            self.hessian, self.lam = A.T @ A, 0.5
        else:
            self.builtin = Logistic(A, y, l2=0.1)
            self.f = lambda x: (F.softplus(A @ x) - y * (A @ x)).mean() + 0.05 * x @ x
            self.hessian, self.lam = A.T @ A / (4 * rows) + 0.1 * torch.eye(N, dtype=A.dtype), 0.01

    def constants(self, blocks):
        return torch.stack([torch.linalg.eigvalsh(self.hessian[block][:, block])[-1] for block in blocks])

    def settings(self, model, blocks, mu=0.05):
        """Options under which each step gains at least mu / 2 * |step|^2."""
        matrices = [self.hessian[block][:, block] + mu * torch.eye(len(block)) for block in blocks]
        own = {"separable": {"lipschitz": self.constants(blocks) + mu}, "general": {"lipschitz": matrices}}
        return {"lam": self.lam, "blocks": blocks, "approximation": model, **own.get(model, {"beta": mu})}

    def total(self, x):
        return float(self.f(x) + self.lam * x.count_nonzero().double())

    def gradient(self, x):
        return torch.func.grad(self.f)(x)

    def lowest(self, x, free, model=None):
        """The minimum of `model` (f by default) over the coordinates `free`, the others being those of x."""
        model = model or self.f

        def value(v):
            point = x.index_put((torch.tensor(free),), torch.tensor(v))
            return float(model(point)), torch.func.grad(model)(point)[free].cpu().numpy()

        return (
            scipy.optimize.minimize(value, np.zeros(len(free)), jac=True, tol=1e-10).fun
            if free
            else float(model(x))
        )

    def block_optimum(self, x, block, model=None):
        """The lowest penalised value over all supports of one block."""
        rest = x.index_fill(0, torch.tensor(block), 0.0)
        subsets = (list(s) for size in range(len(block) + 1) for s in itertools.combinations(block, size))
        return min(
            self.lowest(rest, s, model) + self.lam * (len(s) + int(rest.count_nonzero())) for s in subsets
        )


@pytest.fixture(params=["squares", "logistic"])
def case(request):
    return Case(request.param)


@pytest.fixture(params=BLOCKS)
def blocks(request):
    return BLOCKS[request.param]


def epochs_of(f, x0, **options):
    points = [x0]
    result = minimize(f, x0, callback=lambda state: points.append(state.x), **options)
    return torch.stack(points), result


@pytest.mark.parametrize("path", ["builtin", "f"])
@pytest.mark.parametrize("model", MODELS)
def test_each_step_descends_and_leaves_no_small_entry(case, blocks, model, path):
    mu = 0.05
    points, _ = epochs_of(getattr(case, path), case.x0, order="cyclic", **case.settings(model, blocks, mu))
    for before, after in itertools.pairwise(points[:12]):
        x = before
        for block, M in zip(blocks, case.constants(blocks) + mu):  # a cyclic epoch shows each of its steps
            new = x.index_put((torch.tensor(block),), after[block])
            assert case.total(new) <= case.total(x) - mu / 2 * float((new - x).square().sum()) + 1e-10
            assert ((new[block] == 0) | (new[block] ** 2 >= 2 * case.lam / M - 1e-10)).all()
            x = new


@pytest.mark.parametrize("order", ["random", "shuffle", "cyclic", "greedy"])
@pytest.mark.parametrize("model", MODELS)
def test_the_limit_is_a_strong_local_minimiser_reached_linearly(case, blocks, model, order):
    settings = case.settings(model, blocks)
    points, result = epochs_of(case.builtin, case.x0, order=order, **settings)
    x, gradient = result.x, case.gradient(result.x)
    assert result.converged
    assert float(result.objective) == pytest.approx(case.total(x))
    for number, block in enumerate(blocks):

        def upper(y, number=number, block=block):
            h = (y - x)[block]
            if model == "exact":
                return case.f(y) + settings["beta"] / 2 * h @ h
            H = settings["lipschitz"][number]
            return case.f(x) + gradient[block] @ h + 0.5 * h @ (H @ h if H.ndim else H * h)

        assert case.block_optimum(x, block, upper) >= case.total(x) - 1e-9

    settled = int(((points != 0) != result.support).any(1).nonzero().max()) + 1
    assert settled < len(points) - 1
    # Strong convexity: the expected error contracts by at least this much in each epoch.
    rate = 1 - float(
        torch.linalg.eigvalsh(case.hessian)[0].clamp(max=0.1) / (case.constants(blocks).max() + 0.05)
    )
    error = result.history[settled:] - result.objective
    assert (error[4:] <= error[0] * rate ** torch.arange(len(error))[4:] + 1e-12).all()


@pytest.mark.parametrize("path", ["builtin", "f"])
@pytest.mark.parametrize("model", MODELS)
def test_without_a_penalty_it_reaches_the_convex_optimum(case, blocks, model, path):
    result = minimize(getattr(case, path), case.x0, lam=0, blocks=blocks, approximation=model)
    assert float(result.objective) == pytest.approx(case.lowest(case.x0, list(range(N))), rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_builtin_and_autograd_take_the_same_steps(case, blocks, model):
    ours, theirs = (
        epochs_of(f, case.x0, seed=3, **case.settings(model, blocks)) for f in (case.builtin, case.f)
    )
    assert theirs[1].backend == "autograd"
    assert (ours[1].backend != "autograd") == (model == "separable" or len(blocks) == N)
    shared = min(len(ours[0]), len(theirs[0]))
    torch.testing.assert_close(ours[0][:shared], theirs[0][:shared], atol=1e-8, rtol=0)


@pytest.mark.parametrize("order", ["random", "greedy"])
@pytest.mark.parametrize("model", MODELS)
def test_every_block_is_checked_before_convergence(model, order):
    # One coordinate of 40 matters, and an epoch in random order misses it about one time in three.
    A, b = torch.eye(40), 3.0 * (torch.arange(40) == 17)
    for seed, f in itertools.product(range(8), (LeastSquares(A, b), lambda x: 0.5 * (x - b).square().sum())):
        result = minimize(f, torch.zeros(40), lam=1.0, approximation=model, order=order, seed=seed, tol=0.5)
        assert result.support.nonzero().flatten().tolist() == [17]


@pytest.mark.parametrize("model", ["separable", "exact"])
def test_skipping_idle_blocks_changes_no_iterate(model):
    A = torch.randn(50, 90, dtype=torch.float64)
    b = A[:, ::20].sum(1) + 0.3 * torch.randn(50)
    options = {
        "lam": torch.tensor([[1.0], [3.0]]),
        "approximation": model,
        "lipschitz": A.square().sum(0) * 1.01,
    }
    ours, theirs = (
        minimize(f, A.new_zeros(90), **options)
        for f in (LeastSquares(A, b), lambda x: 0.5 * (A @ x - b).square().sum())
    )
    torch.testing.assert_close(ours.history[:, :8], theirs.history[:, :8])


def test_the_classes_nest_and_match_their_definitions(case, blocks):
    supports = torch.tensor(list(itertools.product([0.0, 1.0], repeat=N)), dtype=torch.float64)
    points = torch.zeros_like(supports)
    for _ in range(12):  # Newton on each support
        hessians = (
            torch.func.vmap(torch.func.jacrev(case.gradient))(points)
            * supports[:, None]
            * supports[..., None]
        )
        steps = torch.func.vmap(case.gradient)(points) * supports
        points = points - torch.linalg.solve(hessians + torch.diag_embed(1 - supports), steps)
    gradients = torch.func.vmap(case.gradient)(points)
    own = torch.zeros_like(points[0])
    for block, constant in zip(blocks, case.constants(blocks)):
        own[block] = constant

    def fixed(M):
        return torch.where(supports > 0, M * points**2 >= 2 * case.lam, gradients**2 <= 2 * case.lam * M).all(
            1
        )

    for f in (case.builtin, case.f):
        found = classify_minimum(f, points, lam=case.lam, blocks=blocks)
        assert found.basic.all()
        assert torch.equal(found.iht, fixed(torch.linalg.eigvalsh(case.hessian)[-1]))
        assert torch.equal(found.separable, fixed(own))
        assert found.exact[np.argmin([case.total(x) for x in points])]
        assert (found.exact <= found.separable).all()
        assert (found.separable <= found.iht).all()
    for x, exact in zip(points[found.iht], found.exact[found.iht]):
        assert exact == all(case.block_optimum(x, block) >= case.total(x) - 1e-9 for block in blocks)
    assert not classify_minimum(case.f, points[-1] + 0.01, lam=case.lam).basic


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_exact_rcd_finds_the_global_optimum_more_often_than_iht():
    hits = torch.zeros(2)
    for _ in range(5):
        A, b = torch.randn(6, 12, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
        starts = torch.randn(100, 12, dtype=torch.float64) * (torch.rand(100, 12) < 0.5)
        best = global_minimum(A, b, 0.35)[0]
        for column, solver in enumerate((minimize, iht)):
            found = solver(LeastSquares(A, b), starts, lam=0.35, tol=1e-6, max_epochs=3000).objective
            assert (found >= best - 1e-9).all()
            hits[column] += (found <= best + 1e-6).sum()
    assert hits[0] > hits[1]


@pytest.mark.parametrize("path", ["builtin", "f"])
def test_iht_is_the_textbook_iteration(case, path):
    M, x = 1.1 * float(torch.linalg.eigvalsh(case.hessian)[-1]), case.x0
    result = iht(getattr(case, path), x, lam=case.lam, lipschitz=M)
    for expected in result.history[:10]:
        assert case.total(x) == pytest.approx(float(expected))
        x = x - case.gradient(x) / M
        x = x * (M / 2 * x**2 >= case.lam)
    assert classify_minimum(case.f, result.x, lam=case.lam, lipschitz=M).iht


@pytest.mark.parametrize("order", ["random", "greedy"])
@pytest.mark.parametrize("model", MODELS)
def test_a_batch_equals_its_members_alone(case, model, order):
    starts = torch.randn(3, N, dtype=torch.float64)
    lam = case.lam * torch.tensor([[0.0, 1, 1], [1, 1, 1], [30, 30, 2]], dtype=torch.float64)
    options = {"blocks": BLOCKS["uneven"], "approximation": model, "order": order, "tol": 1e-6}
    batch = minimize(case.f, starts, lam=lam, **options)
    for b in range(3):
        alone = minimize(case.f, starts[b], lam=lam[b], **options)
        torch.testing.assert_close(batch.x[b], alone.x)
        assert batch.epochs[b] == alone.epochs == len(alone.history) - 1
    assert batch.support[0, 4]


def test_an_objective_that_vmap_cannot_trace(case):
    def branching(x):
        return case.f(x) if x.sum().item() < 1e9 else x.sum()

    starts = torch.randn(3, N, dtype=torch.float64)
    torch.testing.assert_close(
        minimize(branching, starts, lam=case.lam).x, minimize(case.f, starts, lam=case.lam).x
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lipschitz", [None, 1e-4])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", ["cosh", "quartic", "wavy"])
def test_descent_holds_without_a_known_constant(shape, model, lipschitz, dtype):
    case = Case("squares")
    A, b = case.A.to(dtype), case.b.to(dtype)
    rho = {"cosh": torch.cosh, "quartic": lambda r: r**4 + r**2, "wavy": lambda r: r**2 - torch.cos(3 * r)}[
        shape
    ]

    def f(x):
        return rho(0.5 * (A @ x - b)).mean()

    result = minimize(f, case.x0.to(dtype), lam=0.02, blocks=2, approximation=model, lipschitz=lipschitz)
    assert (
        result.history.diff() <= 1e2 * torch.finfo(dtype).eps * result.history[:-1].abs().clamp(min=1)
    ).all()
    assert result.converged
    assert (torch.func.grad(f)(result.x) * result.support).abs().max() < (
        1e-2 if dtype == torch.float32 else 1e-5
    )


def test_a_diagonal_general_model_thresholds_each_entry():
    d, c = torch.tensor([1.0, 10, 100]), torch.tensor([1.0, 0.5, 0.1])
    result = minimize(
        lambda x: 0.5 * (d * (x - c) ** 2).sum(),
        torch.zeros(3),
        lam=0.6,
        blocks=3,
        approximation="general",
        lipschitz=d,
    )
    torch.testing.assert_close(result.x, torch.tensor([0, 0.5, 0]))


def test_a_fourth_model_can_be_plugged_in():
    def non_negative(block):
        v = (block.x - block.gradient / block.curvature).clamp(min=0)
        return v * (block.curvature / 2 * v**2 >= block.lam)

    case = Case("squares")
    result = minimize(case.f, case.x0.abs(), lam=0, approximation=non_negative, lipschitz=0.1)
    np.testing.assert_allclose(result.x.cpu(), scipy.optimize.nnls(case.A.cpu(), case.b.cpu())[0], atol=1e-6)
    with pytest.raises(ValueError, match="no step lowered the objective"):
        minimize(case.f, case.x0, lam=0, approximation=lambda block: block.x + 100)


def test_seeds_callbacks_and_limits(case):
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (minimize(case.builtin, case.x0, lam=case.lam, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.history, again.history)
    assert first.history[1] != other.history[1]
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()
    stopped = minimize(case.f, case.x0, lam=case.lam, callback=lambda state: state.epochs == 2)
    assert (int(stopped.epochs), bool(stopped.converged)) == (2, False)
    for solver, limit in itertools.product((minimize, iht), (0, 1)):
        with pytest.warns(ConvergenceWarning, match="raise max_epochs"):
            assert not solver(case.f, torch.zeros_like(case.x0), lam=case.lam, max_epochs=limit).converged


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode", "autocast"])
@pytest.mark.parametrize("builtin", [False, True])
def test_the_callers_mode_changes_nothing(mode, builtin, device):
    case = Case("squares")

    def solve():
        A, b = case.A.float(), case.b.float()
        f = LeastSquares(A, b) if builtin else lambda x: 0.5 * (A @ x - b).square().sum()
        return minimize(f, case.x0.float().expand(2, N), lam=0.5).x

    with torch.autocast(device.type) if mode == "autocast" else getattr(torch, mode)():
        found = solve()
    torch.testing.assert_close(found, solve())


@pytest.mark.host
def test_forms_of_data_for_the_builtin_objectives():
    A, y = torch.randint(-3, 4, (30, N)), torch.arange(30) % 2
    A[:, 2], x0 = 0, torch.ones(N, requires_grad=True)
    expected = minimize(Logistic(A.float(), y.float()), x0, lam=0.002).x
    assert expected[2] == 0
    for matrix, labels in (
        (A.half(), 2 * y - 1),
        (A.numpy(), y.bool()[:, None]),
        (A.float().requires_grad_(), y.double()),
    ):
        torch.testing.assert_close(minimize(Logistic(matrix, labels), x0, lam=0.002).x, expected)
    assert (x0 == 1).all()


@pytest.mark.parametrize("path", ["builtin", "autograd"])
@pytest.mark.parametrize("model", ["separable", "exact"])
def test_rescaling_columns_changes_nothing(model, path):
    case, scale = Case("squares"), torch.tensor([1e-6, 1, 1e6, 1e-6, 1e6, 1], dtype=torch.float64)
    f = LeastSquares(case.A * scale, case.b) if path == "builtin" else lambda x: case.f(x * scale)
    found = minimize(f, case.x0 / scale, lam=case.lam, approximation=model).x * scale
    torch.testing.assert_close(found, minimize(case.f, case.x0, lam=case.lam, approximation=model).x)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_exact_search_escapes_saturated_logits(backend):
    case = Case("logistic")
    result = minimize(Logistic(case.A, case.b > 0), 300 * case.x0, lam=0.05, backend=backend, tol=1e-4)
    assert (result.history.diff() <= 1e-12).all()
    assert result.objective < 0.7


@pytest.mark.parametrize("order", ["greedy", "shuffle"])
def test_many_unevenly_scaled_coordinates(order):
    A = torch.randn(100, 300, dtype=torch.float64) * 10 ** (4 * torch.rand(300) - 2)
    b = (A / A.std(0))[:, [7, 150, 299]].sum(1)
    result = minimize(lambda x: 0.5 * (A @ x - b).square().sum(), A.new_zeros(300), lam=10.0, order=order)
    assert result.support.nonzero().flatten().tolist() == [7, 150, 299]
    assert classify_minimum(LeastSquares(A, b), result.x, lam=10.0).exact


def square(x):
    return (x - 1).square().sum()


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda x: x.sum() * torch.nan, {}, "returned NaN"),
        (lambda x: square(x) + 0 * (0.5 - x).sqrt().sum(), {}, "returned NaN"),
        (lambda x: x.square(), {}, r"must return a scalar, got shape \(24,\)"),
        (lambda x: square(x.detach()), {}, "has no gradient"),
        (lambda x: square(x).item(), {}, "scalar tensor with a gradient, got float"),
        (lambda x: torch.tensor(x.cpu().numpy().sum()), {}, "has no gradient"),
        (lambda x: x.abs().sqrt().sum(), {}, "gradient holds NaN or inf"),
        (square, {"blocks": [list(range(13)), list(range(12, 24))]}, "blocks overlap: index 12"),
        (square, {"blocks": [list(range(23))]}, "23 is missing"),
        (square, {"blocks": 24}, "size 24 is too large to enumerate.*limit is size 10"),
        (square, {"blocks": 24, "approximation": "general"}, "too large to enumerate"),
        (square, {"lam": -1}, "lam must be finite and non-negative, got -1"),
        (square, {"lam": [1, 2]}, r"lam has shape \(2,\)"),
        (square, {"lipschitz": 0}, "lipschitz must be finite and positive"),
        (square, {"lipschitz": [1.0, 2.0]}, r"lipschitz has shape \(2,\)"),
        (square, {"order": "best"}, "order='best'"),
        (square, {"backend": "triton"}, "backend='triton' cannot run this solve"),
        (LeastSquares(np.ones((2, 3)), np.ones(2)), {}, "x0 has 24 entries|x0 is on"),
    ],
)
def test_faults_are_named(f, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(f, torch.zeros(24), **{"lam": 0.1, **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LeastSquares(torch.ones(3, 2), torch.ones(4)), r"b has shape \(4,\)"),
        (lambda: LeastSquares(torch.full((3, 2), torch.inf), torch.ones(3)), "A must be finite"),
        (lambda: Logistic(torch.ones(3, 2), torch.arange(3)), "y must be labels 0/1"),
        (lambda: Logistic(torch.ones(3, 2), torch.ones(3), l2=-1), "l2 must be"),
        (lambda: minimize(square, torch.full((3,), torch.nan), lam=1), "x0 must be finite"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_large_unpenalised_block_needs_no_enumeration():
    result = minimize(square, torch.zeros(26), lam=[0, 2], blocks=[list(range(24)), [24, 25]])
    torch.testing.assert_close(result.x, (torch.arange(26) < 24).float())


def test_parameters_of_a_module():
    net = nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1)).double()
    X = torch.randn(100, 8, dtype=torch.float64)
    y, before = (
        2 * X[:, [1]] - X[:, [6]] + 0.1,
        {name: value.clone() for name, value in net.state_dict().items()},
    )
    with pytest.raises(ValueError, match="NaN"):
        minimize_parameters(net, lambda: net(X).sum() * torch.nan, "2.weight", lam=0.1)
    torch.testing.assert_close(net.state_dict(), before)
    lam = {"2.weight": 0.05, "2.bias": 0.0}
    result = minimize_parameters(net, lambda: F.mse_loss(net(X), y), [net[2].weight, "2.bias"], lam=lam)
    expected = torch.tensor([0, 2, 0, 0, 0, 0, -1, 0, 0.1], dtype=X.dtype)
    torch.testing.assert_close(result.x, expected, atol=1e-4, rtol=0)
    assert torch.equal(net[2].weight[0], result.x[:8])
    assert net.training
    assert torch.equal(net[0].running_mean, before["0.running_mean"])
