"""The large runs of ``krylovqr doctor``: each is timed, repeated, and judged every time."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import gallery, preconditioners
from .._api.qr import qr
from .._api.solve import solve
from .._api.solvers import block_cg, block_gmres
from .._backends.cuda import CudaBackend
from .._solvers.result import ConvergenceWarning

#: The panels that Higgins, Szyld, Boman and Yamazaki time (arXiv 2309.05868).
PANEL_ROWS, PANEL_COLUMNS = 1_000_000, (10, 20, 50, 70, 100)
QR_TOLERANCE = 1e-11  # in each entry of QᵀQ − I and of Q·R − V, where V's entries are near 1
SOLVE_GRID, SOLVE_COLUMNS, SOLVE_RTOL = (64, 64, 64), (1, 8), 1e-8
REPEATS = 3
#: A GPU draws its aggregates by lot. It may take this many times the host's steps, and 2 more.
STEPS_FACTOR = 1.3


class Outcome(NamedTuple):
    seconds: float  # the least
    error: float  # the largest


def print_row(label: str, text: str) -> None:
    print(f"{label:<32}{text}", flush=True)


def time_qr(gpu: CudaBackend) -> int:
    """Returns the number of failures."""
    print(f"\nQR of {PANEL_ROWS:,} rows in float64: milliseconds, best of {REPEATS}")
    contenders: dict[str, Callable] = {
        "rand_cholqr": qr,
        "cholqr2": functools.partial(qr, method="cholqr2"),
        "scholqr3": functools.partial(qr, method="scholqr3"),
        "cupy.linalg.qr": gpu.xp.linalg.qr,
    }
    print_row("columns", "".join(f"{name:>16}" for name in contenders))
    rng, failures = np.random.default_rng(0), 0
    for m in PANEL_COLUMNS:
        try:
            V = gpu.asarray(rng.standard_normal((PANEL_ROWS, m)))
            runs = {name: _repeated(gpu, f, _qr_error, V) for name, f in contenders.items()}
        except MemoryError:
            print_row(str(m), "too little memory")
            break
        print_row(str(m), "".join(f"{1000 * run.seconds:16.1f}" for run in runs.values()))
        for name, run in runs.items():
            if not run.error <= QR_TOLERANCE:
                print_row(f"{m}, {name}", f"FAILED: Q or Q·R is off by {run.error:.1e}")
                failures += 1
    return failures


def time_set_ups(gpu: CudaBackend) -> int:
    """Returns the number of failures. A faulty set-up often still converges, but in more steps."""
    L, wind = gallery.poisson(SOLVE_GRID), gallery.convection_diffusion(SOLVE_GRID)
    n, amg = L.shape[0], preconditioners.amg
    G = scipy.sparse.eye_array(n // 4, n) - scipy.sparse.eye_array(n // 4, n, k=n // 2)
    pairs = scipy.sparse.kron(L, scipy.sparse.csr_array([[2.0, 1.0], [1.0, 2.0]]))
    saddle: Any = [[L, G.T], [G, None]]
    vectors = np.tile(np.eye(2), (n, 1))
    kinds: dict[str, tuple[Callable, Any, Callable]] = {
        "jacobi, diffusion": (preconditioners.jacobi, L, block_cg),
        "chebyshev, diffusion": (preconditioners.chebyshev, L, block_cg),
        "amg, diffusion": (amg, L, block_cg),
        "amg, convection": (amg, wind, block_gmres),
        "amg, two unknowns a node": (functools.partial(amg, B=vectors), pairs, block_cg),
        "schur, a saddle point": (preconditioners.schur, scipy.sparse.bmat(saddle), block_gmres),
    }
    print(f"\nSet-ups on {n:,} nodes, each with a solve: best of {REPEATS}")
    return sum(not _sets_up(gpu, name, *kind) for name, kind in kinds.items())


def _sets_up(gpu: CudaBackend, name: str, build: Callable, A: Any, solver: Callable) -> bool:
    A, steps = A.tocsr(), []
    b = np.random.default_rng(0).standard_normal(A.shape[0])

    def run(A: Any, b: Any, maxiter: int | None = None) -> Any:
        return solver(A, b, M=build(A), rtol=SOLVE_RTOL, maxiter=maxiter)

    def residual(result: Any, *_: Any) -> float:
        steps.append(result.iterations)
        return float(np.linalg.norm(b - A @ result.x.get()) / np.linalg.norm(b))

    on_host = run(A, b).iterations
    allowed = int(STEPS_FACTOR * on_host) + 2
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            operands = gpu.sparse.csr_matrix(A), gpu.asarray(b), 2 * allowed
            seconds, worst = _repeated(gpu, run, residual, *operands)
        text = f"{1000 * seconds:.1f} ms; {max(steps)} steps, to the host's {on_host}; "
        text += f"a relative residual of {worst:.1e}"
        has_passed = max(steps) <= allowed and worst <= 1.01 * SOLVE_RTOL
    except MemoryError:
        text, has_passed = "too little memory", True
    except Exception as error:  # a faulty kernel may raise anything
        text, has_passed = f"{type(error).__name__}: {error}", False
    print_row(name, text if has_passed else f"FAILED: {text}")
    return has_passed


def time_solvers(gpu: CudaBackend) -> int:
    """Returns the number of failures."""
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
    return _race(gpu, "Poisson", gallery.poisson(SOLVE_GRID), definite) + _race(
        gpu, "Convection-diffusion", gallery.convection_diffusion(SOLVE_GRID), general
    )


def _race(gpu: CudaBackend, title: str, A: Any, contenders: dict[str, Callable]) -> int:
    """A miss of CuPy's own solvers is reported, but is no fault of the device or of ours."""

    def residual(X: Any, _: Any, on_device: Any) -> float:
        """The largest, relative to its column, and computed by the CPU."""
        B = on_device.get()
        return (np.linalg.norm(B - A @ X.get(), axis=0) / np.linalg.norm(B, axis=0)).max()

    print(f"\n{title}, {A.shape[0]:,} rows: best of {REPEATS}, set-up included")
    failures = 0
    for columns in SOLVE_COLUMNS:
        B = np.random.default_rng(0).standard_normal((A.shape[0], columns))
        for name, solver in contenders.items():
            try:
                run = _repeated(gpu, solver, residual, gpu.sparse.csr_matrix(A), gpu.asarray(B))
                text = f"{1000 * run.seconds:.1f} ms, to a relative residual of {run.error:.1e}"
                has_passed = run.error <= 1.01 * SOLVE_RTOL  # the CPU rounds it differently
            except MemoryError:
                text, has_passed = "too little memory", True
            except Exception as error:  # a faulty kernel may raise anything
                text, has_passed = f"{type(error).__name__}: {error}", False
            if not has_passed:
                is_ours = not name.startswith("cupyx")
                text, failures = f"{'FAILED' if is_ours else 'missed'}: {text}", failures + is_ours
            print_row(f"{name}, {columns} column{'s' * (columns > 1)}", text)
    return failures


def _qr_error(factors: Any, V: Any) -> float:
    Q, R = factors
    loss = abs((Q.T @ Q).get() - np.eye(len(R))).max()
    return np.maximum(loss, float(abs(Q @ R - V).max()))


def _repeated(gpu: CudaBackend, function: Callable, error: Callable, *arguments: Any) -> Outcome:
    """Times run until the device is idle. The first call, which compiles, is only judged."""
    times, errors = [], []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        result = function(*arguments)
        gpu.xp.cuda.Device().synchronize()
        times.append(time.perf_counter() - start)
        errors.append(error(result, *arguments))
    return Outcome(min(times[1:]), float(np.max(errors)))
