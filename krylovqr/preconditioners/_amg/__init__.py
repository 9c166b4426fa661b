"""Algebraic multigrid: a V-cycle on a whole block, made of sparse products alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..._backends import Backend, Tall
from ..._backends.threads import serial_blas
from ..._operators import Operator
from ..._operators.arguments import checked_integer
from ..._space.reductions import Reductions
from .._input import MatrixInput
from .._interface import Matrix, Procedure, Setup, linear_operator
from .hierarchy import Hierarchy, coarsen, node_size
from .relaxation import inverse, smoother


def amg(A: Any, B: Any = None, *, sweeps: int = 1, **options: Any) -> LinearOperator:
    """One V-cycle of smoothed aggregation, for elliptic problems such as diffusion or elasticity.

    PyAMG builds the hierarchy on the host. The cycle runs where the blocks live, with polynomial
    smoothers, and is Hermitian positive definite if A is. A may be unsymmetric.

    Parameters
    ----------
    A : sparse matrix, dense array, DistributedMatrix or pyamg.MultilevelSolver
        Square, on the host or a GPU. The blocks of a BSR matrix are coarsened as nodes. Each rank
        treats its diagonal block of a distributed matrix. Of a ready solver, the matrices are
        used, and not its smoothers.
    B : array, shape (n,) or (n, m), optional
        Vectors that A nearly annihilates, such as the rigid motions of an elastic body. The
        default is the constant vector.
    sweeps : int
        Applications of the smoother before and after each coarse correction.
    **options
        Keywords of `pyamg.smoothed_aggregation_solver` that shape the hierarchy: ``BH``,
        ``symmetry``, ``strength``, ``aggregate``, ``smooth``, ``improve_candidates``,
        ``max_levels``, ``max_coarse`` and ``diagonal_dominance``.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the diagonal has a zero, or coarsening breaks down.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from krylovqr import gallery, preconditioners
    >>> A = gallery.poisson((100, 100))
    >>> x, info = cg(A, np.ones(10_000), M=preconditioners.amg(A), maxiter=10)
    >>> info
    0
    """
    ready = hasattr(A, "levels")
    source = MatrixInput(A.levels[0].A if ready else A)
    with source.reductions.together(), serial_blas:
        sweeps = checked_integer(sweeps, "sweeps", least=1)
        if ready and (B is not None or options):
            raise TypeError("a MultilevelSolver is already built: give B and options to PyAMG")
        fine = source.entries("amg")
        eps = float(np.finfo(source.dtype).eps)
        hermitian = _is_hermitian(fine, source.diagonal("amg"), np.sqrt(eps))
        if ready:
            hierarchy = Hierarchy.from_solver(A)
        else:
            hierarchy = coarsen(fine, node_size(A), hermitian, B, options)
        cycle = _cycle(hierarchy, hermitian, eps, sweeps)
    return linear_operator(cycle, source)


def _is_hermitian(A: csr_array, diagonal: np.ndarray, tolerance: float) -> bool:
    """Whether A, scaled to a unit diagonal, acts on a random vector as its adjoint does."""
    root = 1 / np.sqrt(abs(diagonal))
    v = root * np.random.default_rng(0).uniform(1, 2, len(root))
    return bool((root * abs(A @ v - (A.T @ v).conj()) <= tolerance).all())


def _cycle(hierarchy: Hierarchy, hermitian: bool, eps: float, sweeps: int) -> Setup:
    if not all(np.isfinite(A.data).all() for A in hierarchy.A):
        raise np.linalg.LinAlgError(
            "amg's coarse matrices hold NaN or Inf: A is too far from an elliptic problem for "
            "these options. Use ilu with GMRES"
        )
    # What each diagonal would be without cancellation, which tells a singular level from a small.
    scales = [abs(hierarchy.A[0].diagonal())]
    for P, R in zip(hierarchy.P, hierarchy.R, strict=True):
        scales.append(_row_norms(R, scales[-1]) * _row_norms(P.T, scales[-1]))

    tolerance = 16 * eps
    *upper, (last, scale) = zip(hierarchy.A, scales, strict=True)
    if last.shape[0] <= hierarchy.dense_rows:
        hermitian_last = hermitian and _is_hermitian(last, scale + (scale == 0), np.sqrt(eps))
        cycle: Setup = Matrix(inverse(last, hermitian_last, scale, tolerance))
    else:
        cycle = Matrix(smoother(last, hermitian, tolerance * scale))
    for (A, scale), P, R in reversed(list(zip(upper, hierarchy.P, hierarchy.R, strict=True))):
        G = smoother(A, hermitian, tolerance * scale)
        cycle = Level(Matrix(A), Matrix(G), Matrix(P), Matrix(R), cycle, sweeps)
    return cycle


def _row_norms(T: Any, weights: np.ndarray) -> np.ndarray:
    """The weighted 2-norms of the rows of a CSR or CSC matrix, safe from overflow."""
    size = abs(T.data).max(initial=0) or 1
    squares = type(T)((abs(T.data / size) ** 2, T.indices, T.indptr), shape=T.shape)
    return size * np.sqrt(squares @ weights)


@dataclass(frozen=True)
class Level(Setup):
    """A matrix, its smoother G, the transfers P and R, and the cycle on the levels below."""

    A: Matrix
    G: Matrix
    P: Matrix
    R: Matrix
    coarse: Setup
    sweeps: int

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _VCycle(self, backend, dtype, reductions)

    def adjoint(self) -> "Level":
        A, G, P, R = (matrix.adjoint() for matrix in (self.A, self.G, self.R, self.P))
        return Level(A, G, P, R, self.coarse.adjoint(), self.sweeps)


class _VCycle(Procedure):
    strong = True

    def __init__(
        self, level: Level, backend: Backend, dtype: np.dtype, reductions: Reductions
    ) -> None:
        super().__init__(backend)
        parts = level.A, level.G, level.P, level.R, level.coarse
        self.A, self.G, self.P, self.R, self.coarse = (
            part.bind(backend, dtype, reductions) for part in parts
        )
        self.sweeps = level.sweeps
        rows, self.coarse_rows = level.P.csr.shape
        below = (self.R.cost + self.coarse.cost) * self.coarse_rows / rows
        self.cost = 2 * self.sweeps * (self.A.cost + self.G.cost) + self.P.cost + below

    def run(self, B: Tall, X: Tall) -> None:
        coarse_B = self.workspace("coarse B", B, self.coarse_rows)
        coarse_X = self.workspace("coarse X", B, self.coarse_rows)
        self.G.apply(B, X)  # the first sweep starts from X = 0
        self._smooth(B, X, self.sweeps - 1)
        self.R.apply(self._residual(B, X), coarse_B)
        self.coarse.apply(coarse_B, coarse_X)
        self.P.apply(coarse_X, X, 1, [(1, X)])
        self._smooth(B, X, self.sweeps)

    def _smooth(self, B: Tall, X: Tall, sweeps: int) -> None:
        for _ in range(sweeps):
            self.G.apply(self._residual(B, X), X, 1, [(1, X)])  # X += G·(B − A·X)

    def _residual(self, B: Tall, X: Tall) -> Tall:
        residual = self.workspace("residual", B)
        self.A.apply(X, residual, -1, [(1, B)])
        return residual
