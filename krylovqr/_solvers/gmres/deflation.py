"""Deflated restarts: harmonic Ritz vectors carry over, as in GMRES-DR (Morgan, 2002 and 2005)."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ..._backends import Small
from ..._space.parallel import in_threads, shares
from ..._space.small import adjoint, column_norms, solve

#: ``keep="auto"`` deflates once plain restarts are on course for this many more cycles.
SLOW_CYCLES = 8
#: It then keeps a quarter of the vectors, which takes the fewest cycles. A third takes the fewest
#: steps, and so suits an expensive operator; an indefinite one needs it for both sides of zero.
KEPT_SHARE = 1 / 4
LARGE_KEPT_SHARE = 1 / 3
#: A system is small if its operator is cheap, and n < FEW_ROWS_PER_STEP·restart.
FEW_ROWS_PER_STEP = 100
#: There the eigenproblem makes a deflated cycle cost this many plain ones.
RELATIVE_COST = 1.5
#: So deflation ends if, after this many cycles, it gains less than plain ones for that cost.
TRIAL_CYCLES = 3
#: But a solve that is on course for this many plain cycles deflates in any case.
VERY_SLOW_CYCLES = 32
#: The kept relation holds only if |true − estimated residual| ≤ MISMATCH · estimated,
MISMATCH = 1e-3
#: and only if its error is under MISFIT · max |H|.
MISFIT = 1e-9
#: In that fit, residuals count as dependent if κ > 1 / DEPENDENT.
DEPENDENT = 1e-12
#: From this order on, subspace iteration takes a fraction of the time of all eigenvectors.
LARGE_PENCIL = 150
#: It carries OVERSAMPLING·count vectors, and so converges as (λ[count] / λ[OVERSAMPLING·count])².
OVERSAMPLING = 3
#: One round usually does. After all of them, it has cost as much as all eigenvectors.
ROUNDS = 4
STEPS_PER_ROUND = 5


@dataclass(frozen=True)
class Kept:
    """Vectors Y = Q[:-1]·G with A·Y = Y·square + r·along_residual, for the next residual block r
    with columns scaled to norm 1."""

    blocks: int
    G: Small
    square: Small
    along_residual: Small
    dead: np.ndarray
    is_indefinite: bool  # whether the harmonic Ritz values lay on both sides of zero

    def without(self, groups: np.ndarray) -> "Kept | None":
        """With these groups' vectors dead, or None if none is left."""
        kept = self.emptied(groups)
        return None if kept.dead.all() else kept

    def emptied(self, groups: np.ndarray) -> "Kept":
        if not len(groups):
            return self
        stays = np.ones((len(self.G), 1, 1), bool)
        stays[groups] = False
        parts = (np.where(stays, part, 0) for part in (self.G, self.square, self.along_residual))
        G, square, along_residual = parts
        dead = self.dead | ~stays[:, 0]
        return Kept(self.blocks, G, square, along_residual, dead, self.is_indefinite)

    def of_groups(self, groups: np.ndarray) -> "Kept":
        parts = (self.G, self.square, self.along_residual, self.dead)
        G, square, along_residual, dead = (part[groups] for part in parts)
        return Kept(self.blocks, G, square, along_residual, dead, self.is_indefinite)


class Deflation:
    """The policy: how many vectors to keep, and when to stop believing in them."""

    def __init__(
        self, keep: int | None, restart: int, n: int, expensive: bool, maxiter: int, b: int = 1
    ) -> None:
        self.is_automatic, self.restart = keep is None, restart
        self.blocks = min(keep or 0, restart - 1)
        # A wide block holds many vectors, and each that is kept adds to the cost of every step.
        self.share = LARGE_KEPT_SHARE if expensive else KEPT_SHARE / b**0.5
        is_small = not expensive and n < FEW_ROWS_PER_STEP * restart
        has_time = maxiter > 2 * VERY_SLOW_CYCLES * restart
        self.trial = TRIAL_CYCLES if self.is_automatic and is_small and has_time else 0  # left
        self.patience, self.plain = SLOW_CYCLES, 1.0  # the last plain cycle's worst reduction

    def blocks_to_keep(
        self, used: int, target_reduction: np.ndarray, estimated_reduction: np.ndarray
    ) -> int:
        """After a cycle that used so many blocks. Only a full and unfinished one keeps any."""
        if used < self.restart or not (estimated_reduction > target_reduction).any():
            return 0
        worst = estimated_reduction[estimated_reduction > target_reduction].max()
        if not self.blocks:
            self.plain = worst
        elif self.trial:
            self.trial -= 1
            is_bearable = (self.plain**VERY_SLOW_CYCLES <= target_reduction).all()
            if not self.trial and is_bearable and worst > self.plain**RELATIVE_COST:
                self.blocks, self.patience = 0, VERY_SLOW_CYCLES
        if self.is_automatic and (estimated_reduction**self.patience > target_reduction).any():
            self.blocks = max(int(self.share * self.restart), int(self.restart > 2))
        return self.blocks

    def observe(self, kept: Kept | None) -> None:
        if kept and kept.is_indefinite:
            self.share = LARGE_KEPT_SHARE

    @staticmethod
    def mismatched_groups(kept: Kept, estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
        """The groups whose kept vectors do not fit the true residual."""
        mismatched = ~(np.abs(true - estimated) <= MISMATCH * estimated)
        in_group = mismatched.reshape(len(kept.G), -1).any(axis=1)
        return np.flatnonzero(in_group & ~kept.dead.all(axis=1))


def harmonic_space(H: Small, residual: Small, usable: np.ndarray, blocks: int) -> Kept:
    """The harmonic Ritz vectors of the values nearest zero, in each ``usable`` group.

    ``residual`` is g − H·y. It spans the null space of Hᴴ, which is what closes the relation.
    """
    (groups, _, m), b = H.shape, residual.shape[2]
    scale = np.abs(H).max(axis=(1, 2), keepdims=True)
    H, count = H / scale, blocks * b
    G = np.zeros((groups, m, count), H.dtype)

    def eigenvectors(groups: np.ndarray) -> bool:
        """Fills in G, and says whether the values lie on both sides of zero."""
        square, last = H[groups, :m], H[groups, m:]
        with contextlib.suppress(np.linalg.LinAlgError):
            pencil = square + solve(adjoint(square), adjoint(last)) @ last
            finite = np.isfinite(pencil).all(axis=(1, 2))
            values, vectors = _eigenpairs(pencil[finite], count)
            G[groups[finite]] = _nearest_zero(values, vectors, count, H.dtype.kind != "c")
            return bool((values.real < 0).any() and (values.real > 0).any())
        return False

    wanted = np.flatnonzero(usable)
    is_indefinite = any(in_threads(eigenvectors, shares(wanted)))

    # Fit H·G = [G; 0]·square + r·along_residual.
    r = residual / np.maximum(column_norms(residual), np.finfo(float).tiny)[:, None, :]
    r[~np.isfinite(r)] = 0
    both = np.concatenate([H @ G, r], axis=2)
    inside = adjoint(G) @ both[:, :m]
    both[:, :m] -= G @ inside
    along_residual = np.linalg.pinv(both[:, :, count:], rtol=DEPENDENT) @ both[:, :, :count]
    square = inside[:, :, :count] - inside[:, :, count:] @ along_residual
    misfit = np.abs(both[:, :, :count] - both[:, :, count:] @ along_residual).max(axis=(1, 2))

    kept = Kept(
        blocks, G, square * scale, along_residual * scale, column_norms(G) == 0, is_indefinite
    )
    return kept.emptied(np.flatnonzero(~(misfit < MISFIT)))


def _eigenpairs(P: Small, count: int) -> tuple[np.ndarray, Small]:
    """Among them the ``count`` nearest zero. If those are few, by subspace iteration on P⁻¹."""
    m, width = P.shape[1], OVERSAMPLING * count
    if m >= max(LARGE_PENCIL, OVERSAMPLING * width):
        inverse, X = np.linalg.inv(P), np.random.default_rng(0).standard_normal((m, width))
        for _ in range(ROUNDS):
            for _ in range(STEPS_PER_ROUND):
                X = np.linalg.qr(inverse @ (inverse @ X)).Q
            image = P @ X
            values, Y = np.linalg.eig(adjoint(X) @ image)
            vectors, nearest = X @ Y, np.abs(values).argsort()[:, :count]
            residuals = column_norms(image @ Y - vectors * values[:, None, :])
            if (np.take_along_axis(residuals, nearest, axis=1) < MISFIT / 10).all():
                return values, vectors
    return np.linalg.eig(P)


def _nearest_zero(values: np.ndarray, vectors: Small, count: int, is_real: bool) -> Small:
    """An orthonormal basis of eigenvectors. A real one ends in zeros if it would split a pair."""
    order = np.argsort(np.abs(values), axis=1, kind="stable")[:, None, :count]
    values = np.take_along_axis(values[:, None, :], order, axis=2)
    vectors = np.take_along_axis(vectors, order, axis=2)
    if not is_real:
        return np.linalg.qr(vectors).Q
    basis = np.linalg.qr(np.where(values.imag < 0, vectors.imag, vectors.real)).Q
    basis[:, :, -1] *= np.sign(values.imag).sum(axis=2) == 0
    return basis
