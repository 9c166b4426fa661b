"""Count the steps that coupled multigrid takes on so many ranks, and those of the local kind.

Run with `mpiexec -n RANKS python benchmarks/mpi_steps.py [--local]`, which prints one row of a
table. Ranks may outnumber the cores, since nothing is timed.
"""

import argparse

import numpy as np
from mpi4py import MPI

from krylovqr import block_cg, block_gmres, gallery
from krylovqr.distributed import gather, scatter_matrix
from krylovqr.preconditioners import amg

RTOL = 1e-8
PROBLEMS = {
    "Poisson, 256²": (block_cg, lambda: gallery.poisson((256, 256))),
    "Poisson, 40³": (block_cg, lambda: gallery.poisson((40, 40, 40))),
    "Convection, 40³": (block_gmres, lambda: gallery.convection_diffusion((40, 40, 40), 0.5)),
    "Elasticity, 16³": (block_cg, lambda: gallery.elasticity((16, 16, 16))),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--local", action="store_true", help="leave out coupled=True")
    coupled, comm, steps = not parser.parse_args().local, MPI.COMM_WORLD, []
    for solve, matrix in PROBLEMS.values():
        whole = matrix() if comm.rank == 0 else None
        A = scatter_matrix(whole, comm)
        b = np.random.default_rng(0).standard_normal(A.shape[0])
        result = solve(A, b[A.rows], M=amg(A, coupled=coupled), rtol=RTOL)
        x = gather(result.x, comm)
        if whole is not None:
            passes = np.linalg.norm(b - whole @ x) <= RTOL * np.linalg.norm(b)
            steps.append(str(result.iterations) if passes else "failed")
    if comm.rank == 0:
        print(f"| Ranks | {' | '.join(PROBLEMS)} |\n| {comm.size} | {' | '.join(steps)} |")


if __name__ == "__main__":
    main()
