"""The steps of a short recurrence as backend operations: the reference for every other backend.

CG and MINRES issue each step to a `Queue`, whose small matrices stay with the backend. The queue
tracks every column's residual and freezes the column once it has met its target. So the host
may issue many steps, and `synchronize` only then.

A queue *halts* in `track` when the host has something to decide. This one computes at once, and
sets ``must_synchronize``. A device's queue finds out later: it sets the flag after some number of
steps, and every operation issued between a halt and the next `synchronize` writes nothing at all.
From a step's first product to its `track`, blocks are touched only through the queue, which may
therefore fuse those passes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NewType, Protocol

import numpy as np

from .types import Small, Tall

#: A small device matrix, b×b for each group. Only its queue reads it, and may compute it lazily.
#: It stays valid through the next `synchronize`, and after that for as long as somebody holds it.
DeviceSmall = NewType("DeviceSmall", np.ndarray)

#: The squared column norms that a basis may have, so that its products stay within float32.
BASIS_RANGE = 1e-7, 1e16


class HermitianMap(Protocol):
    """What a queue asks of A and M."""

    #: What the backend's ``matrix`` made of it, if it is just that.
    matrix: Any

    def apply(self, X: Tall, out: Tall) -> None:
        """out = A·X."""

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        """out = A·X, returning this process's part of Xᴴ·out."""


class Passes(Protocol):
    """What a queue asks of its backend."""

    def inner(self, U: Tall, V: Tall, groups: int) -> Small: ...
    def combine(self, V: Tall, C: Small, out: Tall, add: Tall | None = None) -> None: ...
    def combine_gram(self, V: Tall, C: Small, out: Tall) -> Small: ...
    def advance(self, X: Tall, S: Tall, Z: Tall, step: Small, beta: Small) -> None: ...


class Limits(NamedTuple):
    """Bounds on `scaled_condition`, which is b for a diagonal matrix."""

    denominator: float  # beyond it, `ratio` breaks the group
    basis: float  # beyond it, `track` calls the basis degraded; Inf leaves the basis unguarded


class Progress(NamedTuple):
    """What has happened since the last synchronization."""

    estimates: np.ndarray  # (steps, k) residual norms; a frozen column repeats its last
    live: np.ndarray  # (k,) not yet frozen
    broken: np.ndarray  # (k,) frozen because its group's algebra failed
    degraded: bool  # whether the last step left an ill-conditioned basis


class Elimination(NamedTuple):
    """A block column of MINRES's tridiagonal T, once T = Ω·R; and the rotation Ωⱼ that ended it.

    Ωⱼ = [[c, s], [s̃, c̃]] is unitary. Before the first column, c = c̃ = I and all else is zero.
    """

    two_above: DeviceSmall  # R[j−2, j]
    one_above: DeviceSmall  # R[j−1, j]
    inverse: DeviceSmall  # R[j, j]⁻¹
    c: DeviceSmall
    s: DeviceSmall
    s_tilde: DeviceSmall
    c_tilde: DeviceSmall
    next_two_above: DeviceSmall  # what Ωⱼ₋₁ makes of the next column's top entry, βᴴ
    next_one_above: DeviceSmall
    column_sum: DeviceSmall  # of R⁻¹'s block column j, which estimates its norm
    column_sum_before: DeviceSmall


class Queue:
    """For blocks of ``groups`` groups. A group is *idle* once none of its columns is live."""

    def __init__(self, backend: Passes, limits: Limits, total: Callable[[Small], Small]) -> None:
        """``total`` sums a small matrix over the processes."""
        self.backend, self.limits, self.total = backend, limits, total

    def watch(self, scales: np.ndarray, targets: np.ndarray, estimates: np.ndarray) -> None:
        """Begin to track columns, given as ``(groups, b)``: those whose scale is not 0 are live."""
        self.scales, self.targets, self.estimates = scales.copy(), targets.copy(), estimates.copy()
        self.groups, self.b = scales.shape
        self.broken = np.zeros(scales.shape, bool)
        self.log: list[np.ndarray] = []
        self.must_synchronize = self.degraded = False

    def synchronize(self) -> Progress:
        """Wait for the steps that were issued, and lift a halt."""
        estimates = np.reshape(self.log, (-1, self.scales.size))
        live, broken = self.scales.ravel() != 0, self.broken.flatten()
        progress = Progress(estimates, live, broken, self.degraded)
        self.log, self.must_synchronize, self.degraded = [], False, False
        self.broken.fill(False)
        return progress

    def put(self, C: Small) -> DeviceSmall:
        return DeviceSmall(C)

    def get(self, C: DeviceSmall) -> Small:
        return C

    # Passes over tall blocks. Their sums are over all processes.

    def apply(self, A: HermitianMap, X: Tall, out: Tall) -> None:
        """out = A·X."""
        A.apply(X, out)

    def inner(self, U: Tall, V: Tall) -> DeviceSmall:
        """UᴴV."""
        return DeviceSmall(self.total(self.backend.inner(U, V, self.groups)))

    def apply_inner(self, A: HermitianMap, X: Tall, out: Tall) -> DeviceSmall:
        """out = A·X, returning Xᴴ·out."""
        return DeviceSmall(self.total(A.apply_inner(X, out, self.groups)))

    def subtract_gram(self, W: Tall, C: DeviceSmall, V: Tall) -> DeviceSmall:
        """V −= W·C, returning VᴴV."""
        return DeviceSmall(self.total(self.backend.combine_gram(W, -C, V)))

    def advance(self, X: Tall, S: Tall, Z: Tall, step: DeviceSmall, beta: DeviceSmall) -> None:
        """X += S·step, then S = Z + S·beta."""
        self.backend.advance(X, S, Z, step, beta)

    def combine(self, V: Tall, C: DeviceSmall, out: Tall, add: Tall | None = None) -> None:
        """out = add + V·C. ``out`` may be either."""
        self.backend.combine(V, C, out, add)

    # Small algebra

    def negative(self, C: DeviceSmall) -> DeviceSmall:
        return DeviceSmall(-C)

    def adjoint(self, C: DeviceSmall) -> DeviceSmall:
        return DeviceSmall(C.conj().mT)

    def multiply(self, left: DeviceSmall, right: DeviceSmall) -> DeviceSmall:
        return DeviceSmall(left @ right)

    def ratio(self, denominator: DeviceSmall, numerator: DeviceSmall) -> DeviceSmall:
        """denominator⁻¹·numerator, or zero in an idle group.

        A group breaks, and so is idle, if the result is not finite or the denominator is too
        ill-conditioned.
        """
        if self.b == 1:
            return self._guarded(numerator / denominator)
        both = np.concatenate([numerator, np.broadcast_to(np.eye(self.b), numerator.shape)], axis=2)
        ratio, inverse = np.split(_each_group(np.linalg.solve, denominator, both), 2, axis=2)
        ratio[~(scaled_condition(denominator, inverse) <= self.limits.denominator)] = np.nan
        return self._guarded(ratio)

    def cholesky(self, G: DeviceSmall) -> tuple[DeviceSmall, DeviceSmall]:
        """R and R⁻¹ with RᴴR = G; both are zero if G is. A group breaks as in `ratio`, or if G is
        not positive definite."""
        R, exhausted = _each_group(np.linalg.cholesky, G).conj().mT, ~G.any(axis=(1, 2))
        inverse = _each_group(np.linalg.inv, R)
        R[~(scaled_condition(G, inverse @ inverse.conj().mT) <= self.limits.denominator)] = np.nan
        R[exhausted] = inverse[exhausted] = 0
        return self._guarded(R), self._guarded(inverse)

    def eliminate(self, before: Elimination, alpha: DeviceSmall, beta: DeviceSmall) -> Elimination:
        """Factor T's next column: α on the diagonal, β below it, and the previous βᴴ above it.

        A group breaks if T has become singular; or if b > 1 and the previous β lost half its
        digits, as Lanczos's newest block is then partly noise.
        """
        b, two_above, above = self.b, before.next_two_above, before.next_one_above
        one_above = before.c.conj().mT @ above + before.s_tilde.conj().mT @ alpha
        pivot = before.s.conj().mT @ above + before.c_tilde.conj().mT @ alpha
        column = np.nan_to_num(np.concatenate([pivot, beta], axis=1), posinf=0, neginf=0)
        rotation, R = np.linalg.qr(column, mode="complete")
        inverse = _each_group(np.linalg.inv, R[:, :b])
        known = before.column_sum @ one_above + before.column_sum_before @ two_above
        column_sum = (np.eye(b) - known) @ inverse

        size = np.abs(np.concatenate([one_above, alpha, beta], axis=1)).max(axis=(1, 2))
        failed = ~(size * np.abs(column_sum).max(axis=(1, 2)) <= self.limits.denominator)
        if b > 1:
            coupling = np.concatenate([two_above, above], axis=1)
            least = np.linalg.svd(coupling, compute_uv=False)[:, -1]
            failed |= coupling.any(axis=(1, 2)) & (least * self.limits.denominator**0.5 < size)
        inverse[failed] = np.nan
        inverse = self._guarded(inverse)

        quarters = (
            rotation[:, :b, :b],
            rotation[:, :b, b:],
            rotation[:, b:, :b],
            rotation[:, b:, b:],
        )
        following = (beta @ before.s_tilde).conj().mT, (beta @ before.c_tilde).conj().mT
        parts = two_above, one_above, inverse, *quarters, *following, column_sum, before.column_sum
        return Elimination(*map(self._in_busy_groups, parts))

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        """End a step after which the residuals are V·σ, where G = VᴴV.

        Returns ``step`` with each column times its scale, and then freezes those that have met
        their target. It halts if a group has broken, all are idle, or V is degraded; and may if
        one has become idle.
        """
        scaled = step * self.scales[:, None, :]
        estimates = np.sqrt(np.abs(np.vecdot(sigma.mT, (G @ sigma).mT)))
        live = self.scales != 0
        self.estimates = np.where(live, estimates, self.estimates)
        self.log.append(self.estimates)
        finished = live & ~(estimates > self.targets)
        if np.count_nonzero(finished):
            self.broken |= finished & np.isnan(estimates)
            self.scales[finished] = 0
            self.must_synchronize |= bool((live.any(axis=1) & ~self.scales.any(axis=1)).any())
        self.degraded = self.limits.basis < np.inf and is_degraded(G, self.limits.basis)
        self.must_synchronize |= self.degraded
        return DeviceSmall(scaled)

    def _guarded(self, C: Small) -> DeviceSmall:
        """C, with zeros in the idle groups, after breaking those in which it is not finite."""
        failed = ~np.isfinite(C).all(axis=(1, 2))
        if np.count_nonzero(failed):
            self.broken[failed] |= self.scales[failed] != 0
            self.scales[failed] = 0
            self.must_synchronize |= bool(self.broken.any())
        return self._in_busy_groups(C)

    def _in_busy_groups(self, C: Small) -> DeviceSmall:
        return DeviceSmall(np.where(self.scales[:, None].any(axis=2, keepdims=True), C, 0))


def scaled_condition(G: Small, inverse: Small) -> np.ndarray:
    """Σ |Gᵢᵢ·(G⁻¹)ᵢᵢ|: about the condition number of a definite G scaled to a unit diagonal."""
    return np.vecdot(np.abs(G.diagonal(0, 1, 2)), np.abs(inverse.diagonal(0, 1, 2)))


def is_degraded(G: Small, limit: float) -> bool:
    """Whether, in any group, the basis with this Gram matrix is ill-conditioned or badly scaled."""
    squares = G.diagonal(0, 1, 2).real
    in_range = BASIS_RANGE[0] < squares.min() and squares.max() < BASIS_RANGE[1]
    return not (in_range and scaled_condition(G, _each_group(np.linalg.inv, G)).max() < limit)


def _each_group(function: Callable[..., Small], *stacks: Small) -> Small:
    """A function of `numpy.linalg`, with NaN for the groups on which it fails."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if len(stacks[0]) == 1:
            return np.full_like(stacks[-1], np.nan)
    groups = zip(*(stack[:, None] for stack in stacks), strict=True)
    return np.concatenate([_each_group(function, *group) for group in groups])
