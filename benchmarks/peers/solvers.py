"""Each solver takes a Problem and returns the seconds and X.

PETSc and Belos are Debian's or Ubuntu's builds, on as many MPI ranks as krylovqr has threads.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyamg
import scipy.sparse.linalg
from problems import MAX_STEPS, RESTART, RTOL, Problem

import krylovqr
from krylovqr._backends.threads import requested_threads, usable_cores
from krylovqr.preconditioners import amg

HERE = Path(__file__).resolve().parent
CORES = requested_threads() or usable_cores()
TIME_LIMIT = 240  # seconds, for a peer on MPI
TRILINOS = Path("/usr/include/trilinos")
TRILINOS_LIBRARIES = (
    "belosepetra belos epetra kokkoscore "
    "teuchoscore teuchoscomm teuchosnumerics teuchosparameterlist teuchosremainder"
)

Timed = tuple[float, np.ndarray]


class NoTime(Exception):
    """The message is a word or two, for the table."""


def with_krylovqr(problem: Problem) -> Timed:
    """The plain call with default options: what a user gets without tuning."""
    solve, options = krylovqr.block_cg, {}
    if problem.method == "gmres":
        solve = krylovqr.sstep_gmres if problem.B.shape[1] == 1 else krylovqr.block_gmres
        options = {"restart": RESTART}
    start = time.perf_counter()
    if problem.method == "amg":
        options["M"] = amg(problem.A)
    X, _ = solve(problem.A, problem.B, rtol=RTOL, **options)
    return time.perf_counter() - start, X


def with_scipy(problem: Problem) -> Timed:
    solve, options = scipy.sparse.linalg.cg, {}
    if problem.method == "gmres":
        solve, options = scipy.sparse.linalg.gmres, {"restart": RESTART}
    columns = problem.B.T.copy()
    start = time.perf_counter()
    if problem.method == "amg":
        options["M"] = pyamg.smoothed_aggregation_solver(problem.A).aspreconditioner()
    answers = [solve(problem.A, b, rtol=RTOL, **options)[0] for b in columns]
    return time.perf_counter() - start, np.column_stack(answers)


def with_petsc(problem: Problem) -> Timed:
    bindings = "petsc3*/*-real/lib/python3/dist-packages/petsc4py"
    package = max(Path("/usr/lib/petscdir").glob(bindings), default=None)
    if package is None:
        raise NoTime("absent")
    environment = {"PETSC_DIR": str(package.parents[3]), "PYTHONPATH": str(package.parent)}
    return on_ranks(["/usr/bin/python3", str(HERE / "petsc_peer.py")], problem, environment)


def with_belos(problem: Problem) -> Timed:
    if problem.method == "amg":
        raise NoTime("no multigrid")
    return on_ranks([str(belos_program())], problem, {})


def belos_program() -> Path:
    """Compiled on first use."""
    source, program = HERE / "belos_peer.cpp", HERE.parents[1] / "build" / "belos_peer"
    compiler = Path("/usr/bin/mpicxx.openmpi")
    if not (compiler.exists() and (TRILINOS / "BelosEpetraAdapter.hpp").exists()):
        raise NoTime("absent")
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        print(f"Compiling {source.name}", file=sys.stderr)
        program.parent.mkdir(exist_ok=True)
        flags = ["-std=c++17", "-O3", "-march=native", "-w", f"-I{TRILINOS}"]
        libraries = [f"-ltrilinos_{name}" for name in TRILINOS_LIBRARIES.split()]
        output_of([str(compiler), *flags, str(source), "-o", str(program), *libraries], os.environ)
    return program


def on_ranks(command: list[str], problem: Problem, environment: dict[str, str]) -> Timed:
    """Arrays go both ways as raw files. The peer times its solve, not start-up or assembly."""
    A, B = problem.A, problem.B
    launch = ["timeout", str(TIME_LIMIT), "mpirun.openmpi", "-n", str(CORES), "--oversubscribe"]
    launch += ["--mca", "btl", "self,vader"]  # shared memory
    if os.geteuid() == 0:
        launch.append("--allow-run-as-root")
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"indptr": A.indptr.astype("i4"), "indices": A.indices.astype("i4")}
        for name, array in (arrays | {"data": A.data, "B": B.T, "X": 0 * B.T}).items():
            array.tofile(Path(folder, name))
        output = output_of(
            [*launch, *command, folder, problem.method, str(RTOL), str(RESTART), str(MAX_STEPS)],
            {"PATH": "/usr/bin:/bin", "HOME": folder, "OPENBLAS_NUM_THREADS": "1"} | environment,
        )
        return float(output.split()[-1]), np.fromfile(Path(folder, "X")).reshape(B.T.shape).T


def output_of(command: list[str], environment: Mapping[str, str]) -> str:
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if run.returncode:
        raise NoTime("timed out" if run.returncode == 124 else "failed")
    return run.stdout


SOLVERS = {"krylovqr": with_krylovqr, "PETSc": with_petsc, "Belos": with_belos, "SciPy": with_scipy}
