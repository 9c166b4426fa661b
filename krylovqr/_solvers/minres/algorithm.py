"""Block MINRES (Paige and Saunders, 1975), with the residuals kept as U·σ.

Lanczos builds A·Z = V·T with Z = M·V, VᴴZ = I and T block tridiagonal. Rotations Ω make T = Ω·R.

    V₁, σ = qr(R) in the M inner product;  U = V₁
    repeat:  W = A·Zⱼ − Vⱼ₋₁·βⱼᴴ;  α = ZⱼᴴW;  Vⱼ₊₁, βⱼ₊₁ = qr(W − Vⱼ·α) in the M inner product
             Ωⱼ = [[c, s], [s̃, c̃]] eliminates βⱼ₊₁
             Pⱼ = (Zⱼ − Pⱼ₋₁·Rⱼ₋₁,ⱼ − Pⱼ₋₂·Rⱼ₋₂,ⱼ)·Rⱼ,ⱼ⁻¹;  X += Pⱼ·cᴴσ
             U = U·s + Vⱼ₊₁·c̃;  σ = sᴴσ

It minimizes the M-norm of the residuals, and U gives their 2-norm. Taking α from W, and not as
the Hermitian ZⱼᴴAZⱼ, keeps neighbouring blocks orthogonal; without that a stiff system stagnates.
"""

from typing import NamedTuple

import numpy as np

from ..._backends import Tall
from ..._backends.queue import DeviceSmall, Elimination
from ..._operators.protocol import Scaled
from ..._space import squares_safely
from ..._space.small import identity
from ..lanczos import Recurrence
from ..result import Status


class Coefficients(NamedTuple):
    """What one step hands to the next."""

    j: int
    sigma: DeviceSmall
    beta: DeviceSmall
    rho: DeviceSmall  # the M inner products of the newest block, before it was normalized
    step: DeviceSmall  # X still lacks Pⱼ·step
    elimination: Elimination


class MinimalResiduals(Recurrence[Coefficients]):
    breakdown = Status.SINGULAR
    skips_qr = False

    def start(self, V: Tall, X: Tall, sigma: DeviceSmall, G: DeviceSmall) -> Coefficients:
        queue, backend = self.queue, self.space.backend
        W, U, Z, *zeros = (self.block(V) for _ in range(6))
        for block in zeros:
            backend.clear(block)
        V_before, *directions = zeros
        self.blocks = [W, U, Z, *directions, V_before, V, X]

        rho = self.first_preconditioning(V, G, out=Z)
        beta, inverse = queue.cholesky(rho)
        queue.combine(V, inverse, V)
        queue.combine(Z, inverse, Z)
        backend.copy(V, U)
        self.scale = self._bring_into_range(Z, W)
        unit = identity(queue.groups, queue.b, np.promote_types(V.dtype, np.float64))
        one, zero = queue.put(unit), queue.put(0 * unit)
        nothing = Elimination(*[zero] * len(Elimination._fields))._replace(c=one, c_tilde=one)
        return self.step(Coefficients(0, queue.multiply(beta, sigma), zero, rho, zero, nothing))

    def step(self, last: Coefficients) -> Coefficients:
        queue, minus, (W, U, Z, *_, X) = self.queue, self.queue.negative, self.blocks
        (P, P_before), (V_next, V) = self._in_turn(last.j)  # P, V_next overwrite Pⱼ₋₂, Vⱼ₋₁

        queue.combine(P_before, last.step, X, add=X)  # X += Pⱼ₋₁·cᴴσ
        queue.apply(self.A, Z, W)
        queue.combine(V_next, minus(queue.adjoint(last.beta)), V_next, add=W)  # A·Zⱼ − Vⱼ₋₁·βⱼᴴ
        alpha = queue.inner(Z, V_next)
        G = queue.subtract_gram(V, alpha, V_next)  # … − Vⱼ·α
        zeta, G = self.qr(V_next, G)
        Z_next, rho = self.precondition(V_next, G, scratch=W)
        beta, inverse = queue.cholesky(rho)  # the same QR, in the M inner product
        if zeta is not None:
            beta = queue.multiply(beta, zeta)

        R = queue.eliminate(last.elimination, alpha, beta)
        queue.combine(P, minus(R.two_above), P, add=Z)
        queue.combine(P_before, minus(R.one_above), P, add=P)
        queue.combine(P, R.inverse, P)  # Pⱼ
        queue.combine(Z_next, inverse, Z)  # Zⱼ₊₁
        queue.combine(V_next, inverse, V_next)  # Vⱼ₊₁

        queue.combine(U, R.s, U)
        G = queue.subtract_gram(V_next, minus(R.c_tilde), U)  # U = U·s + Vⱼ₊₁·c̃
        sigma = queue.multiply(queue.adjoint(R.s), last.sigma)
        step = queue.track(queue.multiply(queue.adjoint(R.c), last.sigma), sigma, G)  # cᴴσ
        return Coefficients(last.j + 1, sigma, beta, rho, step, R)

    def _bring_into_range(self, Z: Tall, scratch: Tall) -> float:
        """Gram matrices square A's scale: go on with a multiple of A if need be, and return it."""
        self.A.apply(Z, scratch)
        size = float(self.space.norms(scratch).max())
        if squares_safely(np.array(size), Z.dtype) or not 0 < size < np.inf:
            return 1
        self.A = Scaled(self.A, 1 / size)
        return 1 / size

    def _in_turn(self, j: int) -> tuple[list[Tall], list[Tall]]:
        """The two latest P and the two latest V before step j, each with the older one first."""
        order = -1 if j % 2 else 1
        return self.blocks[3:5][::order], self.blocks[5:7][::order]

    def solution(self, last: Coefficients, out: Tall) -> None:
        (_, P), _ = self._in_turn(last.j)
        self.queue.combine(P, last.step, out, add=self.blocks[-1])
        if self.scale != 1:
            self.space.backend.add(out, [(self.scale, out)])

    def definite_forms(self, last: Coefficients) -> tuple[DeviceSmall, ...]:
        return (last.rho,)

    def test_vectors(self, last: Coefficients) -> tuple[Tall, Tall, Tall]:
        W, U, *_ = self.blocks
        (_, P), _ = self._in_turn(last.j)
        return P, U, W
