"""One rank of a PETSc solve: FOLDER RTOL OPTIONS. Prints the seconds, set-up included."""

import sys
import time

import numpy as np
from petsc4py import PETSc

folder, rtol, options = sys.argv[1:]
indptr, indices, data, B = (
    np.load(f"{folder}/{name}.npy") for name in ("indptr", "indices", "data", "B")
)
X = np.lib.format.open_memmap(f"{folder}/X.npy", "r+")
n, world = len(B), PETSc.COMM_WORLD
lo, hi = (n * (world.rank + i) // world.size for i in (0, 1))
span = slice(indptr[lo], indptr[hi])
rows = (indptr[lo : hi + 1] - indptr[lo], indices[span], data[span])
A = PETSc.Mat().createAIJ(((hi - lo, n), (hi - lo, n)), csr=rows)

PETSc.Options().insertString(options)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=float(rtol), divtol=1e30, max_it=20_000)
ksp.setFromOptions()
x, b = A.createVecs()
columns, answers = B[lo:hi].T.copy(), []

world.barrier()
start = time.perf_counter()
for column in columns:
    b.array[:] = column
    ksp.solve(b, x)
    answers.append(x.array.copy())
world.barrier()
seconds = time.perf_counter() - start
X[lo:hi] = np.transpose(answers)
PETSc.Sys.Print(seconds)
