"""A fixed number of steps of Chebyshev's iteration on D⁻¹A, where D is the diagonal of A."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import Backend, Tall, backend_for, location
from .._backends.sparse import algebra_of
from .._backends.threads import serial_blas
from .._matrix import Matrix, falls_back_on_host
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions
from .spectrum import MARGIN, hessenbergs

ARNOLDI_STEPS = 30
DEFAULT_DEGREE = 4


@falls_back_on_host
def chebyshev(
    A: LinearMap,
    reductions: Reductions,
    degree: int = DEFAULT_DEGREE,
    bounds: tuple[float, float] | None = None,
) -> LinearMap:
    """p(D⁻¹A)·D⁻¹, fitted to the bounds or to Ritz values. If A hides its entries, D = I.

    It may share A's indices.
    """
    with reductions.together():
        if isinstance(A, Matrix):
            weights = A.inverse_diagonal("chebyshev")
        else:
            weights = backend_for(A=A).xp.ones(A.rows)
        if bounds is None:
            ellipse = _fit(_ritz_values(A, weights, reductions), degree)
        else:
            ellipse = Ellipse.flat(*bounds)
    W = Matrix.from_diagonal(weights / ellipse.centre)
    if isinstance(A, Matrix) and A.comm is None:
        WA = A.shard.scaled(W.array.data, A.shard.xp.ones(A.rows))
        return Polynomial(Matrix(WA.local), W, ellipse.weights(degree))
    return OperatorPolynomial(A, W, ellipse.weights(degree), reductions.comm)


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


def _ritz_values(A: LinearMap, weights: np.ndarray, reductions: Reductions) -> np.ndarray:
    dtype, device = np.dtype(A.dtype), "cuda" if location(weights) == "cuda" else None
    operator = A.bind(backend_for(device, A=A), dtype, reductions)
    with serial_blas:
        H = list(hessenbergs(operator, weights, dtype, ARNOLDI_STEPS, reductions))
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
class Polynomial(LinearMap):
    """p(W·A)·W for a diagonal W, with W·A stored, so that each step is one pass."""

    WA: Matrix
    W: Matrix
    weights: Sequence[float]

    @property
    def shape(self) -> tuple[int, int]:
        return self.W.shape

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        WA, W = (matrix.bind(backend, dtype, reductions) for matrix in (self.WA, self.W))
        return _Iteration(WA, W, self.weights)

    def adjoint(self) -> "Polynomial":
        W, algebra = self.W.adjoint(), algebra_of(self.WA.array)
        WA = algebra.scale(self.WA.adjoint().array, W.array.data, 1 / W.array.data)  # Wᴴ·Aᴴ
        return Polynomial(Matrix(WA), W, self.weights)


@dataclass(frozen=True)
class OperatorPolynomial(LinearMap):
    """p(W·A)·W for an A that only offers products."""

    A: LinearMap
    W: Matrix
    weights: Sequence[float]
    comm: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.W.shape

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        W = self.W.bind(backend, dtype, reductions)
        return _Iteration(W.after(self.A.bind(backend, dtype, reductions)), W, self.weights)

    def adjoint(self) -> "OperatorPolynomial":
        return OperatorPolynomial(self.A.adjoint(), self.W.adjoint(), self.weights, self.comm)


class _Iteration(Procedure):
    def __init__(self, WA: Operator, W: Operator, weights: Sequence[float]) -> None:
        super().__init__(W.backend)
        self.WA, self.W, self.weights = WA, W, weights
        self.cost, self.is_queueable = W.cost + len(weights) * WA.cost, WA.is_queueable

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
