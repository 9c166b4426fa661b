"""A fixed number of steps of Chebyshev's iteration on D⁻¹A, where D is the diagonal of A."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._backends import Backend, Tall, backend_for
from .._backends.threads import serial_blas
from .._operators import Operator, bind
from .._operators.arguments import checked_integer
from .._space.reductions import Reductions
from ._input import MatrixInput, scaled
from ._interface import Matrix, Procedure, Setup, linear_operator
from ._spectrum import MARGIN, hessenbergs

ARNOLDI_STEPS = 30


def chebyshev(
    A: Any, degree: int = 4, *, bounds: tuple[float, float] | None = None, comm: Any = None
) -> LinearOperator:
    """The polynomial p(D⁻¹A)·D⁻¹ that approximates A⁻¹, where D is the diagonal of A.

    It trades inner products for products with A, and needs nothing else, so it suits GPUs, many
    ranks and matrix-free operators (for which D = I). For a Hermitian positive definite A it is
    Hermitian positive definite too: with an even `degree`, even if `bounds` are wrong.

    Parameters
    ----------
    A : sparse matrix, dense array, LinearOperator or DistributedMatrix
        Square, with the eigenvalues of D⁻¹A in the right half-plane.
    degree : int
        The degree of p, and so the number of products with A in one application.
    bounds : (float, float), optional
        The interval of eigenvalues of D⁻¹A on which p is fitted. By default 30 steps of Arnoldi's
        method find it, or an ellipse if the eigenvalues are complex.
    comm : mpi4py.MPI.Comm, optional
        For a matrix-free A whose rows are spread over ranks.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the diagonal has a zero, or eigenvalues lie well inside the left half-plane.

    Examples
    --------
    >>> import numpy as np
    >>> from krylovqr.preconditioners import chebyshev
    >>> A = np.array([[2.0, 1.0], [1.0, 2.0]])
    >>> (chebyshev(A, degree=8) @ [3.0, 3.0]).round(3)
    array([1., 1.])
    """
    source = MatrixInput(A, comm)
    with source.reductions.together():
        degree = checked_integer(degree, "degree", least=1)
        ellipse = None if bounds is None else Ellipse.flat(*_checked_bounds(bounds))
        if comm is not None and source.has_entries and not source.distributed:
            raise TypeError("comm is for a matrix-free A; give a matrix as a DistributedMatrix")
        diagonal = source.diagonal("chebyshev") if source.has_entries else np.ones(source.shape[0])
        if len(set(source.reductions.gather((degree, ellipse)))) > 1:
            raise ValueError("the ranks disagree on degree or bounds")
        if ellipse is None:
            ellipse = _fit(_estimate_spectrum(source, diagonal), degree)

    scaling = Matrix.diagonal(1 / diagonal / ellipse.centre)
    weights = ellipse.weights(degree)
    if source.has_entries and not source.distributed:
        WA = Matrix(scaled(source.entries("chebyshev"), rows=scaling.csr.data))
        return linear_operator(Polynomial(WA, scaling, weights), source)
    return linear_operator(OperatorPolynomial(source.A, scaling, weights, source.comm), source)


@dataclass(frozen=True)
class Ellipse:
    """A family of ellipses with foci at centre·(1 ± √spread), on which Chebyshev is optimal."""

    centre: float
    spread: float  # negative for foci above and below the real axis

    @classmethod
    def flat(cls, lower: float, upper: float) -> "Ellipse":
        return cls((upper + lower) / 2, ((upper - lower) / (upper + lower)) ** 2)

    def weights(self, degree: int) -> list[float]:
        """The ω of x⁺ = x⁻ + ω·(x − x⁻ + W·(b − A·x)), from x⁻ = 0 and x = W·b = D⁻¹b / centre."""
        weights = [2.0]
        for _ in range(degree):
            weights.append(1 / (1 - self.spread * weights[-1] / 4))
        return weights[1:]

    def preconditioned(self, eigenvalues: np.ndarray, degree: int) -> np.ndarray:
        """λ·p(λ): what becomes of the eigenvalues."""
        z = eigenvalues / self.centre
        before, now = 0 * z, z
        for omega in self.weights(degree):
            before, now = now, before + omega * (now - before + z * (1 - now))
        return now


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not 0 < bounds[0] <= bounds[1] < np.inf:
        raise ValueError(f"bounds must be (lower, upper) with 0 < lower ≤ upper, not {bounds!r}")
    return float(bounds[0]), float(bounds[1])


def _estimate_spectrum(source: MatrixInput, diagonal: np.ndarray) -> np.ndarray:
    A = bind(source.A, "A", backend_for(A=source.A), source.dtype, source.reductions)
    with serial_blas:
        H = list(hessenbergs(A, 1 / diagonal, source.dtype, ARNOLDI_STEPS, source.reductions))
        return np.linalg.eigvals(H[-1]) if H else np.ones(1)


def _fit(ritz: np.ndarray, degree: int) -> Ellipse:
    """The ellipse whose polynomial brings the Ritz values closest together."""

    def closeness(ellipse: Ellipse) -> float:
        with np.errstate(all="ignore"):
            mapped = ellipse.preconditioned(ritz, degree)
            return float(np.nan_to_num(mapped.real.min() / abs(mapped).max(), nan=-1))

    if ritz.real.max() > 0:
        # A polynomial cannot resolve eigenvalues below about upper / degree²: leave them to Krylov.
        upper = MARGIN * ritz.real.max()
        best = Ellipse.flat(max(ritz.real.min(), upper / (degree + 1.5) ** 2), upper)
        height = abs(ritz.imag).max()
        if height > 1e-3 * upper:
            tallest = -((MARGIN * height / best.centre) ** 2)
            spreads = np.linspace(best.spread, tallest, 50).tolist()
            best = max((Ellipse(best.centre, spread) for spread in spreads), key=closeness)
        if closeness(best) > -0.1:
            return best
    raise np.linalg.LinAlgError(
        "chebyshev needs the eigenvalues of A, scaled by its diagonal, well to the right of the "
        f"imaginary axis, but one is near {ritz[ritz.real.argmin()]:.3g}. "
        "Use ilu or lu with GMRES"
    )


@dataclass(frozen=True)
class Polynomial(Setup):
    """p(W·A)·W for a diagonal W, with W·A stored, so that each step is one pass."""

    WA: Matrix
    W: Matrix
    weights: Sequence[float]

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        WA, W = (matrix.bind(backend, dtype, reductions) for matrix in (self.WA, self.W))
        return _Iteration(WA, W, self.weights)

    def adjoint(self) -> "Polynomial":
        W = self.W.adjoint()
        WA = scaled(self.WA.adjoint().csr, W.csr.data, 1 / W.csr.data)  # Wᴴ·Aᴴ
        return Polynomial(Matrix(WA), W, self.weights)


@dataclass(frozen=True)
class OperatorPolynomial(Setup):
    """p(W·A)·W for an A that only offers products."""

    A: Any
    W: Matrix
    weights: Sequence[float]
    comm: Any = None

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        W = self.W.bind(backend, dtype, reductions)
        return _Iteration(W.after(bind(self.A, "A", backend, dtype, reductions)), W, self.weights)

    def adjoint(self) -> "OperatorPolynomial":
        if (AH := getattr(self.A, "H", None)) is None:
            raise NotImplementedError("the adjoint of chebyshev(A) needs A.H")
        return OperatorPolynomial(AH, self.W.adjoint(), self.weights, self.comm)


class _Iteration(Procedure):
    def __init__(self, WA: Operator, W: Operator, weights: Sequence[float]) -> None:
        super().__init__(W.backend)
        self.WA, self.W, self.weights = WA, W, weights
        self.cost = W.cost + len(weights) * WA.cost

    def run(self, B: Tall, X: Tall) -> None:
        F = self.workspace("first", B)
        self.W.apply(B, F)
        before, now = None, F
        for step, omega in enumerate(self.weights):
            # Each iterate overwrites the last but one, in such an order that the last lands in X.
            after = X if (len(self.weights) - step) % 2 else self.workspace("other", B)
            terms = [(omega, F), (omega, now)] + ([] if before is None else [(1 - omega, before)])
            self.WA.apply(now, after, -omega, terms)
            before, now = now, after
