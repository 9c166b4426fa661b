"""Block CG with the residuals kept as V·σ (Dubrulle, 2001; Meurant and Tichý, arXiv 2502.16998).

    V, σ = qr(R);  S = M·V;  ρ = VᴴS
    repeat:  δ = SᴴAS;  ξ = δ⁻¹ρ;  X += S·ξ·σ
             V, ζ = qr(V − A·S·ξ);  σ = ζ·σ
             Z = M·V;  ρ′ = VᴴZ;  S = Z + S·ρ⁻¹ζᴴρ′;  ρ = ρ′

V stays well conditioned even when the residuals become dependent, so no rank decisions are needed.
The recurrence holds for any ζ, so the QR may be left out while V is healthy.
"""

from typing import NamedTuple

from ..._backends import Tall
from ..._backends.queue import DeviceSmall
from ..._operators import Operator
from ..lanczos import Recurrence
from ..result import Status


class Coefficients(NamedTuple):
    """What one step hands to the next."""

    sigma: DeviceSmall
    G: DeviceSmall  # VᴴV
    rho: DeviceSmall
    delta: DeviceSmall
    step: DeviceSmall  # X still lacks S·step, which shares a pass with the next update of S


class ConjugateGradients(Recurrence[Coefficients]):
    breakdown = Status.NOT_POSITIVE_DEFINITE
    skips_qr = True

    def start(self, V: Tall, X: Tall, sigma: DeviceSmall, G: DeviceSmall) -> Coefficients:
        S, W = self.block(V), self.block(V)
        self.blocks = [S, W, V, X]
        rho = self.first_preconditioning(V, G, out=S)  # S = M·V,  ρ = VᴴS
        return self._descend(sigma, rho)

    def step(self, last: Coefficients) -> Coefficients:
        queue, (S, W, V, X) = self.queue, self.blocks
        zeta, G = self.qr(V, last.G)  # V, ζ = qr(V)
        Z, rho = self.precondition(V, G, scratch=W)  # Z = M·V,  ρ′ = VᴴZ
        sigma, coupling = last.sigma, rho
        if zeta is not None:
            sigma = queue.multiply(zeta, sigma)  # σ = ζ·σ
            coupling = queue.multiply(queue.adjoint(zeta), rho)
        beta = queue.ratio(last.rho, coupling)
        queue.advance(X, S, Z, last.step, beta)  # X += S·ξ·σ,  S = Z + S·ρ⁻¹ζᴴρ′
        return self._descend(sigma, rho)

    def _descend(self, sigma: DeviceSmall, rho: DeviceSmall) -> Coefficients:
        queue, (S, W, V, _) = self.queue, self.blocks
        delta = self.apply_inner(self.A, S, W)  # W = A·S,  δ = SᴴW
        xi = queue.ratio(delta, rho)  # ξ = δ⁻¹ρ
        G = queue.subtract_gram(W, xi, V)  # V = V − W·ξ
        step = self.track(queue.multiply(xi, sigma), sigma, G)  # ξ·σ, and ‖V·σ‖ for each column
        return Coefficients(sigma, G, rho, delta, step)

    def apply_inner(self, A: Operator, X: Tall, out: Tall) -> DeviceSmall:
        return self.queue.apply_inner(A, X, out)

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        return self.queue.track(step, sigma, G)

    def solution(self, last: Coefficients, out: Tall) -> None:
        S, _, _, X = self.blocks
        self.queue.combine(S, last.step, out, add=X)

    def definite_forms(self, last: Coefficients) -> tuple[DeviceSmall, ...]:
        return last.rho, last.delta

    def test_vectors(self, last: Coefficients) -> tuple[Tall, Tall, Tall]:
        S, W, V, _ = self.blocks
        return S, V, W
