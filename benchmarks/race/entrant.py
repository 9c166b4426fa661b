"""One solve in a fresh process: FOLDER RTOL ENTRANT KIND. Prints the seconds, set-up included."""

import ctypes
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

#: PARDISO's codes for a real and a complex matrix of each kind.
MATRIX_TYPES = {"definite": (2, 4), "symmetric": (-2, 6), "general": (11, 13)}
ALL_PHASES = 13

Solve = Callable[[], np.ndarray]


def ours(A: sp.csr_array, B: np.ndarray, rtol: float) -> Solve:
    import krylovqr

    return lambda: krylovqr.solve(A, B, rtol=rtol)


def pardiso(A: sp.csr_array, B: np.ndarray, kind: str) -> Solve:
    """MKL's direct solver, told the matrix's kind."""
    mkl = ctypes.CDLL(str(next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))))
    T, every = sp.coo_array(A if kind == "general" else sp.triu(A)), np.arange(len(B))
    places = np.append(T.row, every), np.append(T.col, every)
    T = sp.csr_array((np.append(T.data, 0 * every), places))  # it needs a stored diagonal
    numbers = MATRIX_TYPES[kind][A.dtype.kind == "c"], 1, *B.shape, 0, ALL_PHASES, 0
    code, one, n, k, quiet, phase, error = (np.array([number], "i4") for number in numbers)
    handle, settings, F = np.zeros(64, "i8"), np.zeros(64, "i4"), np.asfortranarray(B)
    matrix, X = (n, T.data, T.indptr.astype("i4"), T.indices.astype("i4")), np.zeros_like(F)

    def call(function: Callable, *arrays: np.ndarray) -> np.ndarray:
        function(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return X

    call(mkl.pardisoinit, handle, code, settings)
    settings[[1, 34]] = 3, 1  # parallel nested dissection; indices from 0
    settings[7] = 0 if kind == "definite" else 2  # steps of refinement
    rest = np.zeros(len(B), "i4"), k, settings, quiet, F, X, error
    return lambda: call(mkl.pardiso, handle, one, one, code, phase, *matrix, *rest)


if __name__ == "__main__":
    folder, rtol, entrant, kind = sys.argv[1:]
    *parts, B = (np.load(f"{folder}/{name}.npy") for name in ("data", "indices", "indptr", "B"))
    A = sp.csr_array(tuple(parts))
    solve = pardiso(A, B, kind) if entrant == "pardiso" else ours(A, B, float(rtol))
    start = time.perf_counter()
    X = solve()
    print(time.perf_counter() - start)
    np.save(f"{folder}/X.npy", X)
