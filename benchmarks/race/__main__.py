"""Times `krylovqr.solve`, told nothing, beside the best tool that was found for each system."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from systems import SYSTEMS

from krylovqr._backends.threads import requested_threads, usable_cores

HERE = Path(__file__).resolve().parent
CORES = requested_threads() or usable_cores()
RTOL, TIME_LIMIT = 1e-8, 120

HYPRE = "-pc_type hypre " + " ".join(
    f"-pc_hypre_boomeramg_{option}"
    for option in (
        "coarsen_type HMIS", "interp_type ext+i", "P_max 4", "no_CF",
        "relax_type_down l1-Gauss-Seidel", "relax_type_up backward-l1-Gauss-Seidel",
    )
)  # fmt: skip
PETSC = {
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


def command(entrant: str, folder: Path, kind: str) -> tuple[list, dict[str, str]] | None:
    """With its environment; None if the entrant is not installed."""
    if entrant not in PETSC:
        if entrant == "pardiso" and not any(Path(sys.prefix, "lib").glob("libmkl_rt.so*")):
            return None
        # OPENBLAS_CORETYPE would hold BLAS to old kernels.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS")}
        return [sys.executable, HERE / "entrant.py", folder, str(RTOL), entrant, kind], environment
    home = max(Path("/usr/lib/petscdir").glob("petsc3*/*-real"), default=None)
    if home is None:
        return None
    environment = {"PATH": "/usr/bin:/bin", "HOME": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    environment |= {"PETSC_DIR": str(home), "PYTHONPATH": f"{home}/lib/python3/dist-packages"}
    launch = ["mpirun.openmpi", "-n", str(CORES), "--oversubscribe", "--mca", "btl", "self,vader"]
    launch += ["--allow-run-as-root"] * (os.geteuid() == 0)
    script = ["/usr/bin/python3", HERE / "petsc_entrant.py", folder, str(RTOL), PETSC[entrant]]
    return launch + script, environment


def seconds(entrant: str, folder: Path, kind: str, A: sp.csr_array, B: np.ndarray) -> float | str:
    """Or why there are none. A time counts only if every column's true residual passes."""
    if (found := command(entrant, folder, kind)) is None:
        return "absent"
    np.save(folder / "X", np.zeros_like(B))
    words, environment = ["timeout", str(TIME_LIMIT), *found[0]], found[1]
    done = subprocess.run(words, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        return "failed"
    residuals = np.linalg.norm(B - A @ np.load(folder / "X.npy"), axis=0)
    worst = np.max(residuals / np.linalg.norm(B, axis=0))
    allowed = RTOL * (1.001 if entrant == "krylovqr" else 10)  # the peers stop on a recurrence
    return float(done.stdout.split()[-1]) if worst <= allowed else f"residual {worst:.0e}"


def race(name: str, repeats: int) -> tuple[tuple[int, ...], dict[str, float | str]]:
    """The shape of B, and each entrant's best time."""
    make, kind, peers = SYSTEMS[name]
    A, B = make()
    A, B = sp.csr_array(A), np.ascontiguousarray(B)
    A.sum_duplicates()
    A.eliminate_zeros()
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"indptr": A.indptr.astype("i4"), "indices": A.indices.astype("i4")}
        for title, array in (arrays | {"data": A.data, "B": B}).items():
            np.save(Path(folder, title), array)
        for entrant in "krylovqr", *peers:
            runs = [seconds(entrant, Path(folder), kind, A, B) for _ in range(repeats)]
            times[entrant] = next((run for run in runs if isinstance(run, str)), None) or min(runs)
    return B.shape, times


def main() -> int:
    """The exit status is 1 if krylovqr failed on a system."""
    parser = argparse.ArgumentParser(prog="python benchmarks/race", description=__doc__)
    parser.add_argument("systems", nargs="*", help=f"by default {', '.join(SYSTEMS)}")
    parser.add_argument("--repeats", type=int, default=2, help="keep the best of so many times")
    options = parser.parse_args()
    if unknown := [name for name in options.systems if name not in SYSTEMS]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(SYSTEMS)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    print(f"Seconds to a relative residual of {RTOL:g}, set-up included. Cores: {CORES}.\n")
    print("| System | Rows | Columns | `solve` | Fastest peer | Its time | Speed-up |")
    print("|---|--:|--:|--:|---|--:|--:|")
    speedups, has_failed = [], False
    for name in options.systems or SYSTEMS:
        (n, k), times = race(name, options.repeats)
        ours = times.pop("krylovqr")
        peer = min(times, key=lambda p: np.inf if isinstance(times[p], str) else times[p])
        theirs, speedup = times[peer], ""
        has_failed |= isinstance(ours, str)
        if isinstance(ours, float) and isinstance(theirs, float):
            speedups.append(theirs / ours)
            speedup = f"{speedups[-1]:.1f}×"
        ours, theirs = (t if isinstance(t, str) else f"{t:.2f}" for t in (ours, theirs))
        print(f"| {name} | {n:,} | {k} | {ours} | {peer} | {theirs} | {speedup} |", flush=True)
    if speedups:
        mean = statistics.geometric_mean(speedups)
        print(f"\nGeometric mean {mean:.2f}×, least {min(speedups):.2f}×.")
    return int(has_failed)


if __name__ == "__main__":
    raise SystemExit(main())
