"""Block CG with the residual kept as V·σ (Dubrulle, 2001; Meurant and Tichý, arXiv 2502.16998).

V stays well conditioned even when the residuals become dependent, so no rank decisions are needed.
"""

from dataclasses import dataclass

import numpy as np

from ..._backends import Small, Tall
from ..._operators import Bindable
from ..._space.small import adjoint, column_dots, diagonal_matrices
from ..groups import balanced, padded_width
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from ..watchdog import Watchdog
from .definiteness import Definiteness
from .live_columns import LiveColumns
from .residual_basis import ResidualBasis


@dataclass(frozen=True)
class CgOptions:
    ends_stalls: bool = True

    @classmethod
    def checked(cls, M: object, ends_stalls: bool = True) -> "CgOptions":
        if isinstance(M, Bindable) and (reason := M._not_for_cg):
            raise ValueError(f"CG cannot use this M: {reason}")
        return cls(ends_stalls)


def cg(system: System[CgOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    """Run the recurrence, and again from the true residual for as long as the two drift apart."""
    watchdog, suspicion = Watchdog(iterate), None
    b = system.stats.block_size = _block_size(system, int(iterate.open.sum()))
    while iterate.open.any() and monitor.steps_left:
        positions = np.flatnonzero(iterate.open[iterate.columns])
        is_restart = monitor.iterations > 0
        b = balanced(len(positions), b) if is_restart else b
        iterate.focus(positions, padded_width(len(positions), b))
        live = LiveColumns(iterate, monitor, b, watchdog.aims())

        try:
            Recurrence(system, iterate, monitor, live).run()
        except FloatingPointError:
            return Status.NOT_FINITE
        system.space.backend.add(iterate.trial, [(1, iterate.x), (1, iterate.trial)])
        failed = bool(live.failed.any())
        iterate.accept(only_if_better=is_restart or failed)

        achieved = iterate.norms[iterate.columns] / live.norms
        if monitor.steps_left:
            watchdog.review(live.aims, live.reductions(), achieved)
        if failed and b > 1 and monitor.steps_left:  # let each column try on its own
            b, system.space.fallbacks = 1, system.space.fallbacks + 1
        elif failed:
            suspicion = Status.NOT_POSITIVE_DEFINITE
            iterate.open[iterate.columns[live.failed & ~(achieved < 0.5)]] = False
    return suspicion


def _block_size(system: System, columns: int) -> int:
    """Sharing saves steps, at 4b multiply-adds per entry.

    Two columns save too few to pay for that, and a strong M leaves few to save.
    """
    space, b = system.space, system.block_size
    if not b:
        widest = min(space.reductions.gather(space.backend.widest_group(system.B.dtype)))
        b = 1 if columns <= 2 or (system.M and system.M.strong) else balanced(columns, widest)
    return min(b, columns, space.n_global)


class Recurrence:
    """One run, which leaves its correction D to x in ``iterate.trial``.

    The residuals are V·σ, each relative to its norm at the start. W holds A·S, and then M·V.
    """

    def __init__(
        self, system: System, iterate: Iterate, monitor: Monitor, live: LiveColumns
    ) -> None:
        self.system, self.space = system, system.space
        self.iterate, self.monitor, self.live = iterate, monitor, live
        self.basis, self.definiteness = ResidualBasis(system, live.b), Definiteness(system)
        width, norms = len(live.norms), live.norms
        self.V, self.D = iterate.r, iterate.trial
        self.S, self.W = system.block(width), system.block(width)

        lengths = np.where(norms > 0, self.space.normalize(self.V, norms, self.V) / norms, 0)
        zeta, G = self.basis.refresh(self.V, self.space.inner(self.V, self.V, width // live.b))
        sigma = diagonal_matrices(lengths.reshape(-1, live.b), G.dtype)
        self.sigma = sigma if zeta is None else zeta @ sigma
        self.M_scale = 1.0
        Z, self.rho = self._precondition(G)
        size = float(np.abs(self.rho).max())
        if system.M is not None and (0 < size < 1e-6 or 1e6 < size < np.inf):
            self.M_scale = 1 / size  # δ would have the square of M's scale
            Z, self.rho = self._precondition(G)
        self.space.backend.copy(Z, self.S)
        self.space.backend.clear(self.D)

    def run(self) -> None:
        while self._step():
            if self.definiteness.is_due(self.live.estimates) and self._is_hopeless():
                break
            if 2 * len(self.live.idle_groups) >= len(self.sigma):
                self._set_idle_groups_aside()
        self._store_correction()

    def _step(self) -> bool:
        """Returns whether to go on."""
        backend, total, live = self.space.backend, self.space.reductions.sum, self.live
        A, V, S, W, D = self.system.A, self.V, self.S, self.W, self.D

        delta = total(A.apply_inner(S, W, len(self.sigma)))  # δ = SᴴAS
        xi = live.ratio(delta, self.rho)  # ξ = δ⁻¹ρ
        if np.count_nonzero(np.isfinite(xi)) < xi.size:
            self._break_down(delta, xi)
            return False
        self.definiteness.record(delta, self.rho)
        step = xi @ self.sigma * live.scales
        G = total(backend.combine_gram(W, -xi, V))  # V ← V − A·S·ξ
        zeta, G = self.basis.refresh(V, G)  # V, ζ = qr(V)
        self.sigma = self.sigma if zeta is None else zeta @ self.sigma
        live.record(column_dots(self.sigma, G @ self.sigma))  # ‖V·σ‖² for each column

        goes_on = bool(live and self.monitor.steps_left)
        if goes_on:
            Z, rho = self._precondition(G)  # Z = M·V, ρ′ = VᴴZ
            turn = live.ratio(self.rho, rho if zeta is None else adjoint(zeta) @ rho)
            backend.advance(D, S, Z, step, turn)  # D += S·ξ·σ, S ← Z + S·ρ⁻¹ζᴴρ′
            self.rho = rho
        else:
            backend.combine(S, step, D, add=D)
            if live and not self.space.reductions.stop_requested:
                self._is_hopeless()  # so that the message can say why the steps ran out
        self.monitor.panel_done(self._solution)
        return goes_on

    def _precondition(self, G: Small) -> tuple[Tall, Small]:
        M, V, Z = self.system.M, self.V, self.W
        if M is None:
            return V, G
        if self.M_scale == 1:
            return Z, self.space.reductions.sum(M.apply_inner(V, Z, len(G)))
        M.apply(V, Z, self.M_scale)
        return Z, self.space.inner(V, Z, len(G))

    def _is_hopeless(self) -> bool:
        live, definiteness = self.live, self.definiteness
        hopeless = live.estimates > definiteness.divergence
        if not hopeless.any() and self.system.options.ends_stalls:
            hopeless |= definiteness.is_disproved(self.V, self.S, self.W, live.idle_groups)
        live.fail(live.indices[hopeless])
        return bool(hopeless.any())

    def _break_down(self, delta: Small, xi: Small) -> None:
        """δ is singular, or has overflowed because CG diverged, or else an operator is at fault."""
        finite = np.isfinite(delta).all() and np.isfinite(self.rho).all()
        if not finite and self.live.estimates.max() < 1e3:
            raise FloatingPointError("SᴴAS is not finite")
        self.live.fail(np.repeat(~np.isfinite(xi).all(axis=(1, 2)), self.live.b))

    def _set_idle_groups_aside(self) -> None:
        self._store_correction()
        groups, columns = self.live.narrow()
        del self.W  # one block at a time, to bound the memory
        self.S = self.space.take(self.S, columns)
        self.V = self.space.take(self.V, columns)
        self.D = self.space.take(self.D, columns)
        self.W = self.system.block(len(columns))
        self.sigma, self.rho = self.sigma[groups], self.rho[groups]
        self.definiteness.forget()

    def _store_correction(self) -> None:
        if self.D is not self.iterate.trial:
            self.space.put(self.iterate.trial, self.live.positions, self.D)

    def _solution(self) -> Tall:
        return self.iterate.x + self.D
