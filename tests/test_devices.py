"""Everything about other devices that can be verified without one."""

import importlib.util
import sys
import types

import pytest
import torch
from truth import ROOT, run_python

import torchl0cd._kernels
from torchl0cd._kernels import backend, torch_sweep

pytestmark = pytest.mark.host
PROGRAMS, CPU = ROOT / "tests" / "programs", torch.device("cpu")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the simulated device needs a newer torch")
@pytest.mark.parametrize(
    "check", ["linear", "solvers", "modules", pytest.param("sync_counts", marks=pytest.mark.standalone)]
)
def test_on_a_simulated_device(check):
    assert run_python(PROGRAMS / "on_second_device.py", check, PYTHONPATH=str(ROOT / "tests")).endswith(
        "done\n"
    )


@pytest.mark.skipif(
    not importlib.util.find_spec("triton") or torch.__version__ < "2.13",
    reason="needs Triton's offline tools",
)
@pytest.mark.parametrize("check", ["interpreted", pytest.param("compiled", marks=pytest.mark.standalone)])
def test_the_triton_kernel(check, tmp_path):
    environment = {"TRITON_INTERPRET": str(int(check == "interpreted")), "TRITON_CACHE_DIR": str(tmp_path)}
    assert (
        run_python(PROGRAMS / "triton_checks.py", check, PYTHONPATH=str(ROOT / "tests"), **environment)
        == "done\n"
    )


def slightly_wrong(job, x, z):
    torch_sweep.sweep(job, x, z)
    x *= 1.01


@pytest.mark.parametrize(
    ("sweep", "reason"), [(None, "Error"), (slightly_wrong, "differs from the torch version")]
)
def test_a_missing_or_wrong_kernel_warns_once_or_fails_by_name(sweep, reason, monkeypatch, request):
    for cached in (backend._triton, backend._triton_or_torch):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    monkeypatch.delattr(torchl0cd._kernels, "triton_sweep", raising=False)
    monkeypatch.setitem(
        sys.modules, "torchl0cd._kernels.triton_sweep", sweep and types.SimpleNamespace(sweep=sweep)
    )
    with pytest.warns(UserWarning, match=reason):
        assert backend._triton_or_torch(CPU).name == "torch"
    assert backend._triton_or_torch(CPU).name == "torch"  # a second warning would be an error here
    with pytest.raises(RuntimeError, match=f"backend='triton' is not usable.*{reason}"):
        torchl0cd.fit_linear(torch.randn(5, 2), torch.randn(5), loss="squared", lam=0.1, backend="triton")
