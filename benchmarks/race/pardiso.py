"""MKL's direct solver, told the matrix's kind."""

import ctypes
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..timing import NoTime

#: PARDISO's codes for a real and a complex matrix of each kind.
MATRIX_TYPES = {"definite": (2, 4), "symmetric": (-2, 6), "general": (11, 13)}
#: The first phase to run, of analysis, factorization and substitution, and then the last.
ANALYSE, FACTOR, SUBSTITUTE = 13, 23, 33

Converted = tuple[np.ndarray, np.ndarray, np.ndarray]


class Pardiso:
    """For matrices of one pattern. The variants are "mindeg" and "matching"."""

    def __init__(self, kind: str, dtype: np.dtype, *variants: str) -> None:
        if (library := next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"), None)) is None:
            raise NoTime("absent")
        self.mkl, self.kind = ctypes.CDLL(str(library)), kind
        self.code = np.array([MATRIX_TYPES[kind][dtype.kind == "c"]], "i4")
        self.handle, self.settings = np.zeros(64, "i8"), np.zeros(64, "i4")
        _call(self.mkl.pardisoinit, self.handle, self.code, self.settings)
        self.settings[1] = 0 if "mindeg" in variants else 3  # or parallel nested dissection
        self.settings[7] = 0 if kind == "definite" else 2  # steps of refinement
        self.settings[34] = 1  # indices from 0
        if "matching" in variants:
            self.settings[[10, 12]] = 1

    def converted(self, A: sp.csr_array) -> Converted:
        """It needs a stored diagonal, even where that is zero."""
        T, every = sp.coo_array(A if self.kind == "general" else sp.triu(A)), np.arange(A.shape[0])
        places = np.append(T.row, every), np.append(T.col, every)
        T = sp.csr_array((np.append(T.data, 0 * every), places))
        return T.data, T.indptr.astype("i4"), T.indices.astype("i4")

    def run(self, phases: int, matrix: Converted, B: np.ndarray) -> np.ndarray:
        """B is in Fortran order."""
        one, phase, n, k, quiet, error = (np.array([i], "i4") for i in (1, phases, *B.shape, 0, 0))
        X, system = np.zeros_like(B), (n, *matrix, np.zeros(len(B), "i4"), k)
        arguments = self.handle, one, one, self.code, phase, *system, self.settings, quiet
        _call(self.mkl.pardiso, *arguments, B, X, error)
        return X


def _call(function: Callable[..., object], *arrays: np.ndarray) -> None:
    function(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
