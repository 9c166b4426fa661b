"""One rank of a PETSc solve: RTOL MAX_STEPS OPTIONS FOLDER. Prints the seconds, set-up included."""

import sys
import time

import numpy as np
from petsc4py import PETSc

rtol, max_steps, options, folder = sys.argv[1:]
indptr, indices = (np.fromfile(f"{folder}/{name}", "i4") for name in ("indptr", "indices"))
n, world = len(indptr) - 1, PETSc.COMM_WORLD
data, B = np.fromfile(f"{folder}/data"), np.fromfile(f"{folder}/B").reshape(-1, n)
lo, hi = (n * (world.rank + i) // world.size for i in (0, 1))
span = slice(indptr[lo], indptr[hi])
rows = (indptr[lo : hi + 1] - indptr[lo], indices[span], data[span])
A = PETSc.Mat().createAIJ(((hi - lo, n), (hi - lo, n)), csr=rows)

PETSc.Options().insertString(options)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=float(rtol), divtol=1e30, max_it=int(max_steps))
ksp.setFromOptions()
(x, b), answers = A.createVecs(), []

world.barrier()
start = time.perf_counter()
for column in B:
    b.array[:] = column[lo:hi]
    ksp.solve(b, x)
    answers.append(x.array.copy())
world.barrier()
PETSc.Sys.Print(time.perf_counter() - start)
np.memmap(f"{folder}/X", "f8", "r+", shape=B.shape)[:, lo:hi] = answers
