"""PETSc and Belos, as Debian builds them, on as many MPI ranks as krylovqr has threads.

Arrays go both ways as raw files, by columns. Each times its set-up and solve, but not its start or
the assembly of the matrix.
"""

import os
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..systems import CACHE, canonical, load
from ..timing import RTOL, TIME_LIMIT, NoTime, cores, require_solved
from .python_entrants import RESTART

HERE = Path(__file__).resolve().parent
MAX_STEPS = 20_000

HYPRE = "-pc_type hypre " + " ".join(
    f"-pc_hypre_boomeramg_{option}"
    for option in (
        "coarsen_type HMIS", "interp_type ext+i", "P_max 4", "no_CF",
        "relax_type_down l1-Gauss-Seidel", "relax_type_up backward-l1-Gauss-Seidel",
    )
)  # fmt: skip
PETSC = {
    "petsc-cg": "-ksp_type cg -pc_type none",
    "petsc-amg": "-ksp_type cg -pc_type gamg",
    "petsc-gmres": f"-ksp_type gmres -ksp_gmres_restart {RESTART} -pc_type none",
    "cg-hypre": f"-ksp_type cg {HYPRE}",
    "cg-hypre-aggressive": f"-ksp_type cg {HYPRE} -pc_hypre_boomeramg_agg_nl 1",
    "gmres-hypre": f"-ksp_type gmres {HYPRE}",
    "gmres-fieldsplit": (
        "-ksp_type gmres -ksp_gmres_restart 100 -pc_type fieldsplit "
        "-pc_fieldsplit_detect_saddle_point -pc_fieldsplit_type schur "
        "-pc_fieldsplit_schur_fact_type upper -pc_fieldsplit_schur_precondition selfp "
        "-fieldsplit_0_ksp_type preonly -fieldsplit_1_ksp_type preonly "
        "-fieldsplit_1_pc_type jacobi " + HYPRE.replace("-pc_", "-fieldsplit_0_pc_")
    ),
}
TRILINOS = Path("/usr/include/trilinos")
TRILINOS_LIBRARIES = (
    "belosepetra belos epetra kokkoscore "
    "teuchoscore teuchoscomm teuchosnumerics teuchosparameterlist teuchosremainder"
)


def timed(folder: Path, entrant: str, rtol: float) -> float:
    """A name that ends in "-rcm" gets reverse Cuthill-McKee's numbering first, which counts."""
    (A, B), seconds = load(folder), 0.0
    if entrant.endswith("-rcm"):
        start = time.perf_counter()
        order = reverse_cuthill_mckee(A, symmetric_mode=True)
        A, B = A[order][:, order], B[order]
        seconds, A = time.perf_counter() - start, canonical(A)
    entrant = entrant.removesuffix("-rcm")
    command = _petsc(PETSC[entrant]) if entrant in PETSC else _belos(entrant.removeprefix("belos-"))
    solving, X = _on_ranks(*command, A, B)
    require_solved(A, X, B, rtol)
    return seconds + solving


def _petsc(options: str) -> tuple[list[str], dict[str, str]]:
    bindings = "petsc3*/*-real/lib/python3/dist-packages/petsc4py"
    if (package := max(Path("/usr/lib/petscdir").glob(bindings), default=None)) is None:
        raise NoTime("absent")
    command = [
        "/usr/bin/python3",
        str(HERE / "petsc_entrant.py"),
        str(RTOL),
        str(MAX_STEPS),
        options,
    ]
    return command, {"PETSC_DIR": str(package.parents[3]), "PYTHONPATH": str(package.parent)}


def _belos(method: str) -> tuple[list[str], dict[str, str]]:
    """Compiled on first use, and kept beside the systems."""
    source = HERE / "belos_entrant.cpp"
    program = CACHE / f"belos-{zlib.crc32(source.read_bytes()):08x}"
    compiler = Path("/usr/bin/mpicxx.openmpi")
    if method == "amg":
        raise NoTime("no multigrid")
    if not (compiler.exists() and (TRILINOS / "BelosEpetraAdapter.hpp").exists()):
        raise NoTime("absent")
    if not program.exists():
        print(f"Compiling {source.name}", file=sys.stderr)
        program.parent.mkdir(parents=True, exist_ok=True)
        flags = ["-std=c++17", "-O3", "-march=native", "-w", f"-I{TRILINOS}"]
        libraries = [f"-ltrilinos_{name}" for name in TRILINOS_LIBRARIES.split()]
        _output([str(compiler), *flags, str(source), "-o", str(program), *libraries], os.environ)
    return [str(program), method, str(RTOL), str(RESTART), str(MAX_STEPS)], {}


def _on_ranks(
    command: list[str], environment: dict[str, str], A: Any, B: np.ndarray
) -> tuple[float, np.ndarray]:
    """The folder of files is the command's last argument."""
    launch = ["timeout", str(TIME_LIMIT), "mpirun.openmpi", "-n", str(cores()), "--oversubscribe"]
    launch += ["--mca", "btl", "self,vader"]  # shared memory
    launch += ["--allow-run-as-root"] * (os.geteuid() == 0)
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"indptr": A.indptr, "indices": A.indices, "data": A.data, "B": B.T, "X": 0 * B}
        for name, array in arrays.items():
            np.ascontiguousarray(array).tofile(Path(folder, name))
        environment |= {"PATH": "/usr/bin:/bin", "HOME": folder, "OPENBLAS_NUM_THREADS": "1"}
        output = _output([*launch, *command, folder], environment)
        return float(output.split()[-1]), np.fromfile(Path(folder, "X")).reshape(B.T.shape).T


def _output(command: list[str], environment: Mapping[str, str]) -> str:
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if run.returncode:
        raise NoTime("timed out" if run.returncode == 124 else "failed")
    return run.stdout
