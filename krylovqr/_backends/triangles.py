"""Substitution with sparse triangles on a whole block, on the host: the kernel and its twin."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from .arrays import ArrayBackend
from .cpu import CpuBackend
from .permutations import parity


class Permutation(NamedTuple):
    """Pairs row i of the triangles with row ``order[i]`` of a block, and a factor ``scale[i]``."""

    order: np.ndarray
    scale: np.ndarray

    def taken(self, rows: np.ndarray) -> "Permutation":
        return Permutation(self.order[rows], self.scale[rows])


@dataclass(frozen=True)
class Triangles:
    """The map Q·U⁻¹·L⁻¹·P in double precision, with 32-bit indices, as SuperLU has them.

    The diagonal is the last entry in each row of L, and the first in each row of U.
    """

    P: Permutation
    L: csr_array
    U: csr_array
    Q: Permutation

    @property
    def rows(self) -> int:
        return self.L.shape[0]

    @property
    def entries(self) -> int:
        return self.L.nnz + self.U.nnz

    def slogdet(self) -> tuple[complex, float]:
        """Of the matrix that this inverts."""
        pivots = np.append(self.L.diagonal(), self.U.diagonal())
        sign = np.sign(np.sign(pivots).prod()) * parity(self.P.order) * parity(self.Q.order)
        scales = np.append(self.P.scale, self.Q.scale)
        return sign, float(np.log(abs(pivots)).sum() - np.log(scales).sum())

    def adjoint(self) -> "Triangles":
        L, U = (T.T.conj(copy=False).tocsr() for T in (self.U, self.L))
        return Triangles(self.Q, L, U, self.P)

    def prepared(self, host: ArrayBackend) -> "Substitution":
        if isinstance(host, CpuBackend):
            return _CompiledSubstitution(self, host)
        return Substitution(self)


class Substitution:
    """Applies `Triangles`, for one thread."""

    def __init__(self, triangles: Triangles) -> None:
        self.triangles = triangles

    def solve(self, B: np.ndarray, X: np.ndarray) -> None:
        """X = Q·U⁻¹·L⁻¹·P·B, for blocks of either precision that are complex if the factors are."""
        T = self.triangles
        with np.errstate(all="ignore"):  # as in the kernel, overflow shows in the result
            W = T.P.scale[:, None] * B[T.P.order]
            W = spsolve_triangular(T.L.astype(W.dtype), W, lower=True)
            W = spsolve_triangular(T.U.astype(W.dtype), W, lower=False)
            X[T.Q.order] = T.Q.scale[:, None] * W


class _CompiledSubstitution(Substitution):
    def __init__(self, triangles: Triangles, host: CpuBackend) -> None:
        super().__init__(triangles)
        L, U, kernels = triangles.L, triangles.U, host.kernels
        self.host, self.work = host, np.empty(0)
        with np.errstate(all="ignore"):
            self.operands = (
                kernels.Permutation(*triangles.P),
                kernels.Triangle(L.indptr, L.indices, L.data, 1 / L.data[L.indptr[1:] - 1]),
                kernels.Triangle(U.indptr, U.indices, U.data, 1 / U.data[U.indptr[:-1]]),
                kernels.Permutation(*triangles.Q),
            )

    def solve(self, B: np.ndarray, X: np.ndarray) -> None:
        reals = B.size * (2 if B.dtype.kind == "c" else 1)
        if self.work.size < reals:
            self.work = self.host.empty((reals, 1), np.dtype(float))
        self.host.kernels.substitute(*self.operands, B, X, self.work)
