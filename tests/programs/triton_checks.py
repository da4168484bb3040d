"""Checks of the Triton kernel that need no GPU. Triton reads TRITON_INTERPRET when it is imported."""

import itertools
import re
import subprocess
import sys
import tempfile

import torch
import triton
from truth import make_data

import torchl0cd as l0
from torchl0cd import _codes as codes
from torchl0cd._kernels import torch_sweep, triton_sweep
from torchl0cd._kernels.sweep import LINE_STEPS, Sweep

# (logistic, exact, non-negative): every variant that the package launches
VARIANTS = [(False, False, False), (False, False, True), (True, False, False), (True, True, False)]


def interpreted():
    shapes = [(1, 1, 1), (2, 3, 7), (3, 5, 257), (1, 2, 600)]
    for dtype, (batch, p, n), variant in itertools.product((torch.float32, torch.float64), shapes, VARIANTS):
        logistic, exact, nonnegative = variant
        sets = batch if p == 5 else 1
        columns, x = torch.randn(sets, p, n, dtype=dtype), torch.randn(batch, p, dtype=dtype)
        y, order = (columns[:, 0] + torch.randn(sets, n) > 0).to(dtype), torch.randint(p, (p + 3,))
        curvature, lam = (torch.rand_like(x) + 3) * (0.01 if exact else 1), 0.1 * torch.rand_like(x)
        starts = (torch.arange(p + 3) % 3 != 1).long()
        job = Sweep(
            columns,
            y,
            curvature,
            lam,
            order,
            starts,
            codes.LOGISTIC * logistic,
            1 / n,
            0.1,
            exact,
            nonnegative,
        )
        results = [(x.clone(), (x[:, None] @ columns)[:, 0].clone()) for _ in range(2)]
        triton_sweep.sweep(job, *results[0])
        torch_sweep.sweep(job, *results[1])
        assert not torch.equal(results[0][0], x)
        tol = 1e-4 if dtype == torch.float32 else 1e-11
        torch.testing.assert_close(*results, atol=tol, rtol=tol)

    X, y = make_data("logistic", n=40, p=5)
    for solve in (
        lambda backend: l0.fit_linear(X, y, loss="logistic", lam=0.01, effort=0, backend=backend),
        lambda backend: l0.minimize(
            l0.Logistic(X, y, 0.5), torch.zeros(5), lam=0.01, tol=1e-2, backend=backend
        ),
    ):
        assert solve("triton").backend == "triton"
        torch.testing.assert_close(solve("triton").objective, solve("numba").objective)
    assert l0.fit_linear(X, y, loss="logistic", k=1, effort=0, backend="triton").backend == "torch"


def compiled():
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    names = triton_sweep.kernel.arg_names
    for capability, real, variant in itertools.product((80, 90), ("fp32", "fp64"), VARIANTS):
        constants = dict(zip(names[-5:], (*variant, LINE_STEPS, triton_sweep.BLOCK)))
        signature = dict.fromkeys(names[:10], f"*{real}") | {"order": "*i64", "starts": "*i64"}
        signature |= dict.fromkeys(names[10:-5], "i32") | dict.fromkeys(constants, "constexpr")
        source, target = (
            ASTSource(triton_sweep.kernel, signature, constants),
            GPUTarget("cuda", capability, 32),
        )
        binary = triton.compile(source, target=target, options={"num_warps": triton_sweep.WARPS}).asm["cubin"]
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(binary)
            file.flush()
            usage = subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
            )
        spills = [int(size) for size in re.findall(r"(?:STACK|LOCAL):(\d+)", usage)]
        assert spills == [0, 0], (capability, real, variant, usage)


torch.manual_seed(0)
globals()[sys.argv[1]]()
print("done")
