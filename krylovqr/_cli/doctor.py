"""``krylovqr doctor``: what is installed, and whether a GPU computes what the CPU does."""

import functools
import platform
import sys
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_info

from .. import __version__, gallery, preconditioners
from .._automatic import solve
from .._backends.cpu import CpuBackend, instruction_sets
from .._backends.cuda import CudaBackend, cuda_backend, trials
from .._backends.threads import usable_cores
from .._orth.qr import METHODS, qr
from .._solvers.drop_ins import cg, gmres
from .._solvers.interface import block_cg, block_gmres, block_minres, sstep_gmres

PACKAGES = ("numpy", "scipy", "pyamg", "mpi4py", "cupy", "cupy-cuda12x", "cupy-cuda13x")

CHECK_GRID = (23, 25)
#: The panels that Higgins, Szyld, Boman and Yamazaki time (arXiv 2309.05868).
PANEL_ROWS, PANEL_COLUMNS = 1_000_000, (10, 20, 50, 70, 100)
SOLVE_GRID, SOLVE_COLUMNS, SOLVE_RTOL = (64, 64, 64), (1, 8), 1e-8
REPEATS = 3

Check = Callable[[np.dtype], None]


def main() -> int:
    """Print the report. Returns 1 if a GPU fails a check, and otherwise 0, even with no GPU."""
    _describe_host()
    try:
        gpu = cuda_backend()
    except (ImportError, RuntimeError) as error:
        _row("GPU", f"none: {error}")
        return 0
    _describe_gpus(gpu)

    print(f"\nGPU {gpu.device} against the CPU, in {', '.join(map(str, trials.DTYPES))}")
    failures = sum(not _passes(name, check) for name, check in _checks(gpu))
    if failures:
        print(f"\n{failures} of the checks failed: solve on the CPU, and please report this output")
        return 1
    _time_qr(gpu)
    _time_solvers(gpu)
    print("\nAll checks passed")
    return 0


def _row(label: str, text: str) -> None:
    print(f"{label:<32}{text}", flush=True)


def _describe_host() -> None:
    _row("krylovqr", __version__)
    _row("Python", f"{platform.python_version()} on {sys.platform}, {platform.machine()}")
    for package in PACKAGES:
        for distribution in metadata.distributions(name=package):
            _row(package, distribution.version)
    try:
        _row("Instruction set", instruction_sets()[0])
        _row("Threads", f"{CpuBackend().threads} on {usable_cores()} usable cores")
    except ImportError as error:
        _row("Instruction set", f"none: reinstall with a C++17 compiler for speed ({error})")
    for pool in threadpool_info():
        _row("Thread pool", f"{pool['num_threads']} in {pool['internal_api']} {pool['version']}")


def _describe_gpus(gpu: CudaBackend) -> None:
    cupy = gpu.xp
    driver, runtime = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
    for label, version in ("CUDA driver", driver), ("CUDA runtime", runtime):
        _row(label, f"{version // 1000}.{version % 1000 // 10}")
    for device in range(cupy.cuda.runtime.getDeviceCount()):
        facts = cupy.cuda.runtime.getDeviceProperties(device)
        name, size = facts["name"].decode(), facts["totalGlobalMem"] / 2**30
        _row(f"GPU {device}", f"{name}, sm_{facts['major']}{facts['minor']}, {size:.0f} GiB")


def _checks(gpu: CudaBackend) -> Iterator[tuple[str, Check]]:
    for operation in trials.OPERATIONS:
        yield f"kernel {operation.__name__}", functools.partial(_check_kernel, operation)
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
            _row(name, f"FAILED in {dtype}: {type(error).__name__}: {cause}")
            return False
    _row(name, "ok")
    return True


def _check_kernel(operation: Callable, dtype: np.dtype) -> None:
    for shape in trials.SHAPES:
        trials.check(operation, shape, dtype)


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


def _time_qr(gpu: CudaBackend) -> None:
    print(f"\nQR of {PANEL_ROWS:,} rows in float64: milliseconds, best of {REPEATS}")
    contenders = {
        "rand_cholqr": qr,
        "cholqr2": functools.partial(qr, method="cholqr2"),
        "scholqr3": functools.partial(qr, method="scholqr3"),
        "cupy.linalg.qr": gpu.xp.linalg.qr,
    }
    _row("columns", "".join(f"{name:>16}" for name in contenders))
    rng = np.random.default_rng(0)
    for m in PANEL_COLUMNS:
        try:
            V = gpu.asarray(rng.standard_normal((PANEL_ROWS, m)))
            times = [_best_time(gpu, factor, V) for factor in contenders.values()]
        except MemoryError:
            _row(str(m), "too little memory")
            return
        _row(str(m), "".join(f"{1000 * seconds:16.1f}" for seconds in times))


def _time_solvers(gpu: CudaBackend) -> None:
    import cupyx.scipy.sparse.linalg as theirs

    def ours(solver: Callable, **options: Any) -> Callable:
        return lambda A, B: solver(A, B, rtol=SOLVE_RTOL, **options).x

    def by_columns(solver: Callable, **options: Any) -> Callable:
        return lambda A, B: gpu.xp.stack(
            [solver(A, b.copy(), rtol=SOLVE_RTOL, **options)[0] for b in B.T], axis=1
        )

    automatic: Callable = functools.partial(solve, rtol=SOLVE_RTOL)
    definite = {"solve": automatic, "block_cg": ours(block_cg), "cupyx's cg": by_columns(theirs.cg)}
    general = {
        "solve": automatic,
        "block_gmres": ours(block_gmres, restart=30),
        "cupyx's gmres": by_columns(theirs.gmres, restart=30),
    }
    _race(gpu, "Poisson", gallery.poisson(SOLVE_GRID), definite)
    _race(gpu, "Convection-diffusion", gallery.convection_diffusion(SOLVE_GRID), general)


def _race(gpu: CudaBackend, title: str, A: Any, contenders: dict[str, Callable]) -> None:
    print(f"\n{title}, {A.shape[0]:,} rows: best of {REPEATS}, set-up included")
    for columns in SOLVE_COLUMNS:
        B = np.random.default_rng(0).standard_normal((A.shape[0], columns))
        for name, solver in contenders.items():
            label = f"{name}, {columns} column{'s' * (columns > 1)}"
            try:
                system = gpu.sparse.csr_matrix(A), gpu.asarray(B)
                seconds, X = _best_time(gpu, solver, *system), solver(*system).get()
            except MemoryError:
                _row(label, "too little memory")
                continue
            worst = (np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0)).max()
            _row(label, f"{1000 * seconds:.1f} ms, to a relative residual of {worst:.1e}")


def _best_time(gpu: CudaBackend, function: Callable, *arguments: Any) -> float:
    """Seconds until the device is idle again. A first call, which compiles, does not count."""
    times = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        function(*arguments)
        gpu.xp.cuda.Device().synchronize()
        times.append(time.perf_counter() - start)
    return min(times[1:])
