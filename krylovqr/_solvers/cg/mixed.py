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
from ..iterate import Iterate
from ..lanczos import LanczosOptions, Run
from ..lanczos.block_qr import is_lazy
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import Coefficients, ConjugateGradients
from .drift import Drift, is_worth_lowering


class StagedGradients(ConjugateGradients):
    """Its σ is τ and its X is Y. All of Y is needed, so no column of it is frozen."""

    origin: DeviceSmall  # σ₀

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        self.queue.track(step, self.queue.multiply(sigma, self.origin), G)
        return step


def mixed_run(
    system: System[LanczosOptions],
    iterate: Iterate,
    monitor: Monitor,
    target_reduction: np.ndarray,
    b: int,
) -> Run | None:
    """A run in single precision, if that should pay and all processes have the operators."""
    dtype, space = system.B.dtype, system.space
    single = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
    if not (system.options.mixed_precision and dtype != single and is_lazy(system.orth)):
        return None
    if not is_worth_lowering(space.n_global, len(target_reduction), b, monitor.steps_left):
        return None
    if system.M and system.M.strong:  # its few steps would not repay the stages
        return None
    M = system.M and system.M.in_precision(single)
    A = None if system.M and not M else system.A.in_precision(single)
    if not all(space.reductions.gather(A is not None)) or A is None:
        return None
    lowered = replace(system, A=A, M=M, B=space.backend.empty((0, 0), single))  # B gives the dtype
    return MixedRun(StagedGradients, lowered, M, iterate, monitor, target_reduction, b)


class MixedRun(Run):
    """Its ``system`` is in single precision, and the iterate's in double."""

    recurrence: StagedGradients

    def _begin(self, V: Tall, X: Tall, sigma: DeviceSmall, G: DeviceSmall) -> tuple:
        system, backend = self.system, self.system.space.backend
        self.V0, self.X, self.wide = V, X, backend.empty(X.shape, X.dtype)
        self.drift = Drift(system.eps, system.space.n_global, self.b)
        self.recurrence.origin = sigma
        V, Y = system.block(V.shape[1]), system.block(V.shape[1])
        backend.copy(self.V0, V)
        backend.clear(Y)
        system.stats.single_precision_cycles += 1
        return self.recurrence.start(V, Y, self.queue.put(self._identity()), G)

    def _most_unseen(self) -> int:
        return min(super()._most_unseen(), self.drift.steps_to_look(self.evidence.steps))

    def _reviewed(self, last: Coefficients) -> Coefficients:
        """The same state, or that at the start of the next stage."""
        steps, Y = self.evidence.steps, self.recurrence.blocks[-1]
        if self.drift.steps_to_look(steps):
            return last
        inverse = solve(self.queue.get(last.sigma), self._identity())  # τ⁻¹
        lengths = np.sqrt(diagonal(self.queue.get(last.G)).real)
        is_busy = self.live.reshape(-1, self.b).any(axis=1)
        lengths[~is_busy] = 1
        sizes = self.system.space.norms(Y).reshape(lengths.shape)
        exposure = np.linalg.norm(sizes[:, :, None] * inverse, axis=1) / lengths
        if self.drift.ends_stage(steps, float(exposure[is_busy].max())):
            last, drifts = self._next_stage(last, inverse, lengths)
            self.drift.record(
                float(drifts[is_busy].max()),
                float(self.estimated_reduction[self.positions][self.live].max()),
            )
        if self.drift.does_harm:
            self.cause = Status.PRECISION_LIMIT
        return last

    def _next_stage(
        self, last: Coefficients, inverse: Small, lengths: np.ndarray
    ) -> tuple[Coefficients, np.ndarray]:
        """With how far each column of V had drifted. The new V₀ is scaled to unit columns."""
        queue, backend, (_, W, V, Y) = self.queue, self.system.space.backend, self.recurrence.blocks
        zeta, scaling = (diagonal_matrices(d, inverse.dtype) for d in (lengths, 1 / lengths))
        self._write_correction(last, self.X)  # X += Y·σ₀, which leaves Y in `wide`
        self.iterate.system.A.apply(self.wide, self.V0, -1, [(1, self.V0)])
        backend.combine(self.V0, inverse @ scaling, self.V0)  # V₀ = (V₀ − A·Y)·τ⁻¹
        self.recurrence.origin = queue.put(
            zeta @ queue.get(last.sigma) @ queue.get(self.recurrence.origin)
        )
        backend.copy(self.V0, W)
        drifts = diagonal(queue.get(queue.subtract_gram(W, queue.put(zeta), V))).real ** 0.5
        self.recurrence.blocks[1:3] = V, W
        backend.clear(Y)
        self.system.stats.single_precision_cycles += 1
        one, zero = queue.put(self._identity()), queue.put(0 * zeta)
        rho = queue.multiply(queue.put(scaling), last.rho)  # so that the next beta allows for it
        return Coefficients(one, queue.inner(W, W), rho, last.delta, zero), drifts / lengths

    def _write_correction(self, last: tuple, out: Tall) -> None:
        backend, narrow = self.system.space.backend, super()._spare(last)
        super()._write_correction(last, narrow)
        backend.copy(narrow, self.wide)
        norms = self.norms[self.positions].reshape(-1, 1, self.b)
        backend.combine(self.wide, self.queue.get(self.recurrence.origin) * norms, out, add=self.X)

    def _spare(self, last: tuple) -> Tall:
        return self.wide

    def _narrow(self, columns: np.ndarray) -> None:
        del self.wide  # to make room
        super()._narrow(columns)
        space, origin = self.system.space, self.queue.get(self.recurrence.origin)
        self.recurrence.origin = self.queue.put(origin[columns[:: self.b] // self.b])
        self.V0, self.X = space.take(self.V0, columns), space.take(self.X, columns)
        self.wide = self.iterate.system.block(len(columns))

    def _explain_breakdown(self, broken: np.ndarray) -> None:
        self.cause = Status.PRECISION_LIMIT

    def _identity(self) -> Small:
        return identity(self.queue.groups, self.b, self.X.dtype)
