"""``krylovqr doctor``: what is installed, and whether a GPU computes what the CPU does."""

import functools
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_info

from .. import __version__, gallery, preconditioners
from .._api.drop_ins import cg, gmres
from .._api.qr import qr
from .._api.solve import solve
from .._api.solvers import block_cg, block_gmres, block_minres, sstep_gmres
from .._backends.cpu import CpuBackend, instruction_sets
from .._backends.cuda import CudaBackend, Unsupported, cuda_backend, trials
from .._backends.threads import usable_cores
from .._orth.named import METHODS
from .trial_runs import print_row, time_qr, time_set_ups, time_solvers

PACKAGES = ("numpy", "scipy", "pyamg", "mpi4py", "cupy", "cupy-cuda12x", "cupy-cuda13x")

CHECK_GRID = (23, 25)
FENCE_REPEATS = 200  # a missing fence shows only when blocks finish at the same moment

Check = Callable[[np.dtype], None]


def main() -> int:
    """Print the report. Returns 1 if a GPU is too old or fails a check; with no GPU, 0."""
    _describe_host()
    try:
        gpu = cuda_backend()
    except Unsupported as error:
        print_row("GPU", f"FAILED: {error}")
        return 1
    except (ImportError, RuntimeError) as error:
        print_row("GPU", f"none: {error}")
        return 0
    _describe_gpus(gpu)

    print(f"\nGPU {gpu.device} against the CPU, in {', '.join(map(str, trials.DTYPES))}")
    failures = sum(not _passes(name, check) for name, check in _checks(gpu))
    if failures := failures or time_qr(gpu) + time_set_ups(gpu) + time_solvers(gpu):
        print(f"\n{failures} of the checks failed: solve on the CPU, and please report this output")
        return 1
    print("\nAll checks passed")
    return 0


def _describe_host() -> None:
    print_row("krylovqr", __version__)
    print_row("Python", f"{platform.python_version()} on {sys.platform}, {platform.machine()}")
    for package in PACKAGES:
        for distribution in metadata.distributions(name=package):
            print_row(package, distribution.version)
    try:
        print_row("Instruction set", instruction_sets()[0])
        print_row("Threads", f"{CpuBackend().threads} on {usable_cores()} usable cores")
    except ImportError as error:
        print_row("Instruction set", f"none: reinstall with a C++17 compiler for speed ({error})")
    for pool in threadpool_info():
        print_row(
            "Thread pool", f"{pool['num_threads']} in {pool['internal_api']} {pool['version']}"
        )


def _describe_gpus(gpu: CudaBackend) -> None:
    cupy = gpu.xp
    driver, runtime = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
    for label, version in ("CUDA driver", driver), ("CUDA runtime", runtime):
        print_row(label, f"{version // 1000}.{version % 1000 // 10}")
    for device in range(cupy.cuda.runtime.getDeviceCount()):
        facts = cupy.cuda.runtime.getDeviceProperties(device)
        name, size = facts["name"].decode(), facts["totalGlobalMem"] / 2**30
        print_row(f"GPU {device}", f"{name}, sm_{facts['major']}{facts['minor']}, {size:.0f} GiB")


def _checks(gpu: CudaBackend) -> Iterator[tuple[str, Check]]:
    for operation in trials.OPERATIONS:
        yield f"kernel {operation.__name__}", functools.partial(_check_kernel, operation)
    yield "memory fences", _check_fences
    for method in METHODS:
        yield f"qr {method}", functools.partial(_check_qr, gpu, method)
    solvers: list[Callable] = [block_gmres, block_cg, block_minres, sstep_gmres, gmres, cg]
    for solver in solvers:
        columns = 1 if solver in (sstep_gmres, gmres, cg) else 3
        yield solver.__name__, functools.partial(_check_solver, gpu, solver, columns)
    yield "solve", functools.partial(_check_solve, gpu)
    for name in preconditioners.__all__:
        options = {"second": slice(0, None, 3)} if name == "schur" else {}
        build = functools.partial(getattr(preconditioners, name), **options)
        yield name, functools.partial(_check_preconditioner, gpu, build)


def _passes(name: str, check: Check) -> bool:
    for dtype in trials.DTYPES:
        try:
            check(dtype)
        except Exception as error:  # a missing library or a faulty kernel may raise anything
            cause = " ".join(str(error).split())[:300]
            print_row(name, f"FAILED in {dtype}: {type(error).__name__}: {cause}")
            return False
    print_row(name, "ok")
    return True


def _check_kernel(operation: Callable, dtype: np.dtype) -> None:
    for shape in *trials.SHAPES, *trials.filling_shapes():
        trials.check(operation, shape, dtype)


def _check_fences(dtype: np.dtype) -> None:
    for shape in trials.filling_shapes():
        trials.check_fences(shape, dtype, FENCE_REPEATS)


def _check_qr(gpu: CudaBackend, method: str, dtype: np.dtype) -> None:
    V = gallery.panel(1001, 7, condition=3, dtype=dtype)
    for actual, expected in zip(qr(gpu.asarray(V), method), qr(V, method), strict=True):
        _require_close(actual.get(), expected, 1000 * np.finfo(dtype).eps)


def _check_solver(gpu: CudaBackend, solver: Callable, columns: int, dtype: np.dtype) -> None:
    A, B = _problem(columns, dtype)
    rtol = float(np.finfo(dtype).eps) ** 0.6
    X, info = solver(gpu.sparse.csr_matrix(A), gpu.asarray(B), rtol=rtol)
    if info:
        raise AssertionError(f"info is {info}")
    _require_close(X.get(), solver(A, B, rtol=rtol)[0], 10 * rtol)


def _check_solve(gpu: CudaBackend, dtype: np.dtype) -> None:
    A, B = _problem(3, dtype)
    rtol = float(np.finfo(dtype).eps) ** 0.6
    X = solve(gpu.sparse.csr_matrix(A), gpu.asarray(B), rtol=rtol)
    _require_close(X.get(), solve(A, B, rtol=rtol), 10 * rtol)


def _check_preconditioner(gpu: CudaBackend, build: Callable, dtype: np.dtype) -> None:
    A, B = _problem(3, dtype)
    actual = build(gpu.sparse.csr_matrix(A)) @ gpu.asarray(B)
    _require_close(actual.get(), build(A) @ B, 1000 * np.finfo(dtype).eps)


def _problem(columns: int, dtype: np.dtype) -> tuple[Any, np.ndarray]:
    """A has a condition number under 3, so the residual bounds the error."""
    A = gallery.poisson(CHECK_GRID)
    A = A + scipy.sparse.diags_array(A.diagonal())
    return A.astype(dtype), gallery.panel(A.shape[0], columns, dtype=dtype)


def _require_close(actual: np.ndarray, expected: np.ndarray, tolerance: Any) -> None:
    difference = np.linalg.norm(actual - expected) / np.linalg.norm(expected)
    if not difference <= tolerance:
        raise AssertionError(f"it differs from the CPU's by {difference:.1e}")
