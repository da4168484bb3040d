"""Threads, forks, read-only installs, and the state of the process."""

import ast
import functools
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from truth import ROOT, assert_same_fit, make_data, run_python

from torchl0cd import fit_linear

pytestmark = pytest.mark.host


def test_fits_from_several_threads(request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    jobs = [(loss, *make_data(loss, n=3000, p=200, outputs=4)) for loss in ("logistic", "multinomial") * 3]

    def fit(job):
        return fit_linear(*job[1:], loss=job[0], k=3)

    with ThreadPoolExecutor(6) as pool:
        for together, job in zip(list(pool.map(fit, jobs)), jobs):
            assert_same_fit(together, fit(job))


FORK = """
import random, numba, numpy, torch
def settings():
    return (
        torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), random.getstate(),
        torch.get_float32_matmul_precision(), torch.get_rng_state().tolist(),
        numpy.random.get_state()[1].tolist(),
    )
X = torch.randn(4000, 500)
y, before = X[:, :6] > 0, settings()
with numba.core.event.install_recorder("numba:compile") as compilations:
    import torchl0cd, torchl0cd.estimators, torchl0cd.plots
assert not compilations.buffer
def fit(_):
    return torchl0cd.fit_linear(X, y, loss="logistic", k=2, effort=2).support
parent = fit(None)
assert settings() == before
worker = dict(num_workers=1, multiprocessing_context="fork", timeout=200)
loader = torch.utils.data.DataLoader([0], collate_fn=fit, **worker)
print(torch.equal(next(iter(loader)), parent))
"""


def test_no_global_state_changes_and_a_forked_worker_can_fit():
    assert run_python("-c", FORK, OMP_NUM_THREADS="2") == "True\n"


READ_ONLY = """
import torch, torchl0cd
from torchl0cd._kernels.numba_sweep import _sweep
result = torchl0cd.minimize(torchl0cd.LeastSquares(torch.eye(2), [2.0, 0.1]), torch.zeros(2), lam=0.1)
print(torchl0cd.__file__, result.backend, result.support.tolist(), _sweep.stats.cache_path)
"""


@pytest.mark.standalone
def test_an_install_where_no_cache_can_be_written(tmp_path):
    # Permissions do not bind root, so files stand where the cache folders would have to be made.
    package = shutil.copytree(
        ROOT / "torchl0cd", tmp_path / "torchl0cd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocker in (package / "_kernels" / "__pycache__", tmp_path / "home"):
        blocker.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    assert (
        run_python("-c", READ_ONLY, cwd=tmp_path, **homes)
        == f"{package / '__init__.py'} numba [True, False] None\n"
    )


LAYERS = [
    "_runtime",
    "_codes",
    "_losses",
    "_kernels",
    "_data",
    "_solvers",
    "_linear",
    "_modules",
    "_layers",
    "_pruning",
    "_summary",
]


def test_imports_run_one_way():
    for file in (ROOT / "torchl0cd").rglob("*.py"):
        parts = file.relative_to(ROOT / "torchl0cd").with_suffix("").parts
        allowed = LAYERS[: LAYERS.index(parts[0])] if parts[0] in LAYERS else LAYERS
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert (node.module or node.names[0].name).split(".")[0] in allowed, (file, node.lineno)
