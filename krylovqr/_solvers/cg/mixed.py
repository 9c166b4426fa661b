"""CG's steps in single precision, where they take half the time, with reliable updates.

The residuals V₀·σ₀ and the solution X stay in double precision. In a *stage*, CG works on
A·Y = V₀ in single precision, with residuals V·τ. Before V has drifted far from the truth,

    X += Y·σ₀;  V₀ = (V₀ − A·Y)·τ⁻¹;  σ₀ = τ·σ₀

in double precision, and the next stage starts from V = V₀ with the same directions S (Sleijpen
and van der Vorst, 1996; Clark and others, arXiv 1710.09745). Solving for the basis V₀, and not for
the residuals, keeps σ₀ from being inverted: it is singular if the columns are dependent.
"""

from dataclasses import replace

import numpy as np

from ..._backends import Small, Tall
from ..._backends.queue import DeviceSmall
from ..._space.small import diagonal, diagonal_matrices, identity, solve
from ..groups import padded_width
from ..lanczos import LanczosOptions
from ..lanczos.block_qr import is_lazy
from ..result import Status
from ..system import System
from .algorithm import Coefficients, ConjugateGradients
from .drift import Drift, is_worth_lowering


def in_single_precision(
    system: System[LanczosOptions], columns: int, b: int, steps_left: int
) -> System | None:
    """The system's operators, if lowering them should pay and all processes can."""
    dtype, space = system.B.dtype, system.space
    single = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
    if not (system.options.mixed_precision and dtype != single and is_lazy(system.orth)):
        return None
    if not is_worth_lowering(space.n_global, padded_width(columns, b), b, steps_left):
        return None
    if system.M and system.M.converges_fast:  # its few steps would not repay the stages
        return None
    M = system.M and system.M.in_precision(single)
    A = None if system.M and not M else system.A.in_precision(single)
    if not all(space.reductions.gather(A is not None)) or A is None:
        return None
    return replace(system, A=A, M=M, B=space.backend.empty((0, 0), single))  # B gives the dtype


class StagedGradients(ConjugateGradients):
    """Its σ is τ and its X is Y. All of Y is needed, so no column of it is frozen.

    Its ``system`` is in single precision, and the iterate's in double.
    """

    breakdown = Status.PRECISION_LIMIT

    def start(self, V: Tall, X: Tall, sigma: DeviceSmall, G: DeviceSmall) -> Coefficients:
        system, backend = self.system, self.space.backend
        self.V0, self.X, self.wide = V, X, self.block(X)
        self.sigma0, self.norms = sigma, self.iterate.working_norms
        self.drift = Drift(system.eps, self.space.n_global, self.queue.b)
        V, Y = system.block(V.shape[1]), system.block(V.shape[1])
        backend.copy(self.V0, V)
        backend.clear(Y)
        system.stats.single_precision_cycles += 1
        return super().start(V, Y, self.queue.put(self._identity()), G)

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        self.queue.track(step, self.queue.multiply(sigma, self.sigma0), G)
        return step

    def steps_to_review(self, steps: int) -> int:
        return self.drift.next_review - steps

    def reviewed(
        self, last: Coefficients, steps: int, live: np.ndarray, residual: float
    ) -> Coefficients:
        """The same state, or that at the start of the next stage."""
        if self.steps_to_review(steps):
            return last
        inverse = solve(self.queue.get(last.sigma), self._identity())  # τ⁻¹
        lengths = np.sqrt(diagonal(self.queue.get(last.G)).real)
        is_busy = live.reshape(lengths.shape).any(axis=1)
        lengths[~is_busy] = 1
        sizes = self.space.norms(self.blocks[-1]).reshape(lengths.shape)  # of Y's columns
        exposure = np.linalg.norm(sizes[:, :, None] * inverse, axis=1) / lengths
        if self.drift.ends_stage(steps, float(exposure[is_busy].max())):
            last, drifts = self._next_stage(last, inverse, lengths)
            self.drift.record(float(drifts[is_busy].max()), residual)
        self.has_given_up = self.drift.does_harm
        return last

    def _next_stage(
        self, last: Coefficients, inverse: Small, lengths: np.ndarray
    ) -> tuple[Coefficients, np.ndarray]:
        """With how far each column of V had drifted. The new V₀ is scaled to unit columns."""
        queue, backend, (_, W, V, Y) = self.queue, self.space.backend, self.blocks
        zeta, scaling = (diagonal_matrices(d, inverse.dtype) for d in (lengths, 1 / lengths))
        self.solution(last, self.X)  # X += Y·σ₀, which leaves Y in `wide`
        self.iterate.system.A.apply(self.wide, self.V0, -1, [(1, self.V0)])
        backend.combine(self.V0, inverse @ scaling, self.V0)  # V₀ = (V₀ − A·Y)·τ⁻¹
        self.sigma0 = queue.put(zeta @ queue.get(last.sigma) @ queue.get(self.sigma0))
        backend.copy(self.V0, W)
        drifts = diagonal(queue.get(queue.subtract_gram(W, queue.put(zeta), V))).real ** 0.5
        self.blocks[1:3] = V, W
        backend.clear(Y)
        self.system.stats.single_precision_cycles += 1
        one, zero = queue.put(self._identity()), queue.put(0 * zeta)
        rho = queue.multiply(queue.put(scaling), last.rho)  # so that the next beta allows for it
        return Coefficients(one, queue.inner(W, W), rho, last.delta, zero), drifts / lengths

    def solution(self, last: Coefficients, out: Tall) -> None:
        backend, Y = self.space.backend, super().spare(last)
        super().solution(last, Y)
        backend.copy(Y, self.wide)
        norms = self.norms.reshape(-1, 1, self.queue.b)
        backend.combine(self.wide, self.queue.get(self.sigma0) * norms, out, add=self.X)

    def spare(self, last: Coefficients) -> Tall:
        return self.wide

    def narrow(self, columns: np.ndarray) -> None:
        del self.wide  # to make room
        super().narrow(columns)
        queue, b = self.queue, self.queue.b
        self.sigma0 = queue.put(queue.get(self.sigma0)[columns[::b] // b])
        self.V0, self.X = self.space.take(self.V0, columns), self.space.take(self.X, columns)
        self.wide, self.norms = self.block(self.X), self.norms[columns]

    def _identity(self) -> Small:
        return identity(self.queue.groups, self.queue.b, self.X.dtype)
