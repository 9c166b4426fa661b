"""Block CG with the residual kept as V·σ (Dubrulle, 2001; Meurant and Tichý, arXiv 2502.16998).

V stays well conditioned even when the residuals become dependent, so no rank decisions are needed.
"""

from dataclasses import dataclass

import numpy as np

from .._backends import Small, Tall
from .._small import adjoint, diagonal_matrices, identity, solve
from .definiteness import Definiteness
from .groups import balanced, padded_width
from .iterate import Iterate
from .monitor import Monitor
from .residual_basis import ResidualBasis
from .result import Status
from .system import System
from .watchdog import Watchdog


@dataclass(frozen=True)
class CgOptions:
    ends_stalls: bool = True

    @classmethod
    def checked(cls, M: object, ends_stalls: bool = True) -> "CgOptions":
        if reason := getattr(M, "_not_for_cg", None):
            raise ValueError(f"CG cannot use this M: {reason}")
        return cls(ends_stalls)


def cg(system: System[CgOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    """Run the recurrence, and again from the true residual for as long as the two drift apart."""
    watchdog, suspicion = Watchdog(iterate), None
    unsolved = int(iterate.open.sum())
    b = system.block_size or balanced(unsolved, _widest_block(system))
    b = system.stats.block_size = min(b, unsolved, system.space.n_global)
    while iterate.open.any() and monitor.steps_left:
        positions = np.flatnonzero(iterate.open[iterate.columns])
        b = balanced(len(positions), b) if monitor.iterations else b
        iterate.focus(positions, padded_width(len(positions), b))
        aims, before = watchdog.aims(), iterate.norms[iterate.columns]
        is_restart = monitor.iterations > 0

        try:
            promised, failed = Recurrence(system, iterate, monitor, b, aims).run()
        except FloatingPointError:
            return Status.NOT_FINITE
        system.space.backend.add(iterate.trial, [(1, iterate.x), (1, iterate.trial)])
        iterate.accept(only_if_better=is_restart or failed.any())

        achieved = iterate.norms[iterate.columns] / before
        if monitor.steps_left:
            watchdog.review(aims, promised, achieved)
        if failed.any() and b > 1 and monitor.steps_left:  # let each column try on its own
            b, system.space.fallbacks = 1, system.space.fallbacks + 1
        elif failed.any():
            suspicion = Status.NOT_POSITIVE_DEFINITE
            iterate.open[iterate.columns[failed & ~(achieved < 0.5)]] = False
    return suspicion


def _widest_block(system: System) -> int:
    """Sharing saves steps, at 4b multiply-adds per entry. A strong M leaves few steps to save."""
    return 4 if getattr(system.M, "strong", False) else 16


class Recurrence:
    """One run, which leaves its correction D to x in ``iterate.trial``.

    The residuals are V·σ, each relative to its norm at the start.
    """

    def __init__(
        self, system: System, iterate: Iterate, monitor: Monitor, b: int, aims: np.ndarray
    ) -> None:
        self.system, self.space, self.iterate, self.monitor = system, system.space, iterate, monitor
        self.b, width = b, len(iterate.columns)
        self.positions = np.arange(width)  # of the columns that have not been set aside
        self.aims, self.norms = aims, iterate.norms[iterate.columns]
        self.promised, self.failed = np.ones(width), np.zeros(width, bool)
        self.V, self.D = iterate.r, iterate.trial
        self.S, self.W = system.block(width), system.block(width)
        self.basis, self.definiteness = ResidualBasis(system, b), Definiteness(system)
        self.M_scale = 1.0

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each column's estimated reduction, and whether the method failed on it."""
        A, backend, total = self.system.A, self.space.backend, self.space.reductions.sum
        monitor, basis = self.monitor, self.basis
        self._start()
        while True:
            V, S, W, D, groups = self.V, self.S, self.W, self.D, len(self.sigma)
            delta = total(A.apply_inner(S, W, groups))  # δ = SᴴAS
            xi = self._ratio(delta, self.rho)  # ξ = δ⁻¹ρ
            if not np.isfinite(xi).all():
                return self._break_down(delta, xi)
            step = xi @ self.sigma * self.scales
            G = total(backend.combine_gram(W, -xi, V))  # V ← V − A·S·ξ
            zeta, G = basis.refresh(V, G)  # V, ζ = qr(V)
            self.sigma = self.sigma if zeta is None else zeta @ self.sigma
            self.definiteness.record(delta, self.rho)

            finished = self._record(G)
            if finished or not monitor.steps_left:
                backend.combine(S, step, D, add=D)
                monitor.panel_done(self._solution)
                return self._end(check=not finished)
            Z, rho = self._precondition(G)  # Z = M·V, ρ′ = VᴴZ
            turn = self._ratio(self.rho, rho if zeta is None else adjoint(zeta) @ rho)
            backend.advance(D, S, Z, step, turn)  # D += S·ξ·σ, S ← Z + S·ρ⁻¹ζᴴρ′
            self.rho = rho
            monitor.panel_done(self._solution)

            if self.definiteness.is_due(self.estimates) and self._is_hopeless():
                return self._end(check=False)
            if self.idle is not None and 2 * len(self.idle) >= groups:
                del V, S, W, D, Z
                self._set_idle_groups_aside()

    def _start(self) -> None:
        space, V, norms = self.space, self.V, self.norms
        groups = V.shape[1] // self.b
        lengths = np.where(norms > 0, space.normalize(V, norms, V) / norms, 0).reshape(groups, -1)
        zeta, G = self.basis.refresh(V, space.inner(V, V, groups))
        sigma = diagonal_matrices(lengths, G.dtype)
        self.sigma = sigma if zeta is None else zeta @ sigma
        self.D.fill(0)
        self._watch(np.isfinite(self.aims))
        self.estimates = np.ones(len(self.live))
        Z, self.rho = self._precondition(G)
        size = float(np.abs(self.rho).max())
        if 0 < size < 1e-6 or 1e6 < size < np.inf:  # δ has the square of M's scale
            self.M_scale = 1 / size
            Z, self.rho = self._precondition(G)
        self.S[...] = Z

    def _precondition(self, G: Small) -> tuple[Tall, Small]:
        M, V, Z = self.system.M, self.V, self.W
        if M is None:
            return V, G
        if self.M_scale == 1:
            return Z, self.space.reductions.sum(M.apply_inner(V, Z, len(G)))
        M.apply(V, Z, self.M_scale)
        return Z, self.space.inner(V, Z, len(G))

    def _ratio(self, denominator: Small, numerator: Small) -> Small:
        """denominator⁻¹·numerator, or zero in a group that has finished."""
        if self.idle is None:
            return solve(denominator, numerator)
        denominator = denominator.copy()
        denominator[self.idle] = identity(1, self.b, denominator.dtype)
        ratio = solve(denominator, numerator)
        ratio[self.idle] = 0
        return ratio

    def _record(self, G: Small) -> bool:
        """Report the norms of V·σ, and stop updating columns that pass; says if all have."""
        squares = np.einsum("gij,gij->gj", self.sigma.conj(), G @ self.sigma).real
        self.estimates = estimates = np.sqrt(np.abs(squares.ravel()[self.live]))
        self.monitor.step(self.live_columns, estimates * self.live_norms)
        if not (estimates > self.live_aims).all():
            self.promised[self.positions[self.live]] = estimates
            if np.isnan(estimates).any():
                raise FloatingPointError("the residual contains NaN")
            is_live = np.zeros(len(self.positions), bool)
            is_live[self.live] = estimates > self.live_aims
            self.estimates = estimates[estimates > self.live_aims]
            self._watch(is_live)
        return not len(self.live)

    def _watch(self, is_live: np.ndarray) -> None:
        """Update only these columns from now on."""
        self.live = np.flatnonzero(is_live)
        where = self.positions[self.live]
        self.live_columns = self.iterate.columns[where]
        self.live_norms, self.live_aims = self.norms[where], self.aims[where]
        self.scales = (self.norms[self.positions] * is_live).reshape(-1, 1, self.b)
        idle = np.flatnonzero(~is_live.reshape(-1, self.b).any(axis=1))
        self.idle = idle if len(idle) else None
        self.definiteness.watch(idle)

    def _set_idle_groups_aside(self) -> None:
        space, b = self.space, self.b
        busy = np.unique(self.live // b)
        stay = (busy[:, None] * b + np.arange(b)).ravel()
        self._store_correction()
        self.W = None
        self.S = space.take(self.S, stay)
        self.V, self.D = space.take(self.V, stay), space.take(self.D, stay)
        self.W = self.system.block(len(stay))
        self.positions, self.sigma, self.rho = (
            self.positions[stay],
            self.sigma[busy],
            self.rho[busy],
        )
        self.definiteness.forget()
        self._watch(np.isin(stay, self.live))

    def _is_hopeless(self) -> bool:
        diverged = self.estimates > self.system.eps**-0.75
        if not diverged.any() and self.system.options.ends_stalls:
            diverged |= self.definiteness.is_disproved(self.V, self.S, self.W)
        self.failed[self.positions[self.live[diverged]]] = True
        return bool(diverged.any())

    def _break_down(self, delta: Small, xi: Small) -> tuple[np.ndarray, np.ndarray]:
        if not (np.isfinite(delta).all() and np.isfinite(self.rho).all()) and not self._grew():
            raise FloatingPointError("SᴴAS is not finite")
        singular = np.repeat(~np.isfinite(xi).all(axis=(1, 2)), self.b)
        self.failed[self.positions[singular]] = True
        return self._end(check=False)

    def _grew(self) -> bool:
        return bool((self.estimates > 1e3).any())

    def _end(self, check: bool) -> tuple[np.ndarray, np.ndarray]:
        if check and not self.space.reductions.stop_requested:
            self._is_hopeless()
        self.promised[self.positions[self.live]] = self.estimates
        self._store_correction()
        return self.promised, self.failed

    def _store_correction(self) -> None:
        if self.D is not self.iterate.trial:
            self.space.put(self.iterate.trial, self.positions, self.D)

    def _solution(self) -> Tall:
        return self.iterate.x + self.D
