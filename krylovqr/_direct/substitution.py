"""Factors that are stored by fronts, and substitution with them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._backends.cpu import CpuBackend
from .._backends.permutations import inverse_permutation, parity
from .compiled import Node, numeric_kernels
from .schedule import Schedule
from .supernodes import Fronts

#: Real columns that go through the factors together: more would push the block out of cache.
WIDEST_SWEEP = 16
#: With so many real columns for each, threads do better to split the block than the tree.
COLUMNS_FOR_A_THREAD = 8


class Half(NamedTuple):
    """A unit lower triangle. Its row i goes with row order[i] of a block, and with scales[i]."""

    values: np.ndarray
    #: The borders of the fronts. Row n + c is a subtree's own copy of row copied[c].
    rows: np.ndarray
    copied: np.ndarray
    order: np.ndarray
    scales: np.ndarray
    #: Whether the triangle is the conjugate of ``values``.
    conjugate: bool

    @classmethod
    def pivoted(
        cls,
        fronts: Fronts,
        schedule: Schedule,
        values: np.ndarray,
        order: np.ndarray,
        scales: np.ndarray,
        origins: np.ndarray,
    ) -> "Half":
        """Once pivoting has brought row origins[i] to i."""
        rows = np.zeros_like(fronts.rows)
        copied = np.empty(fronts.borders[schedule.roots].sum(), Node)
        numeric_kernels().sweep_rows(fronts, schedule, inverse_permutation(origins), rows, copied)
        return cls(values, rows, copied, order[origins], scales[origins], conjugate=False)

    def conj(self) -> "Half":
        return self._replace(conjugate=not self.conjugate)


@dataclass(frozen=True)
class Supernodal:
    """The map Q·U⁻ᵀ·D⁻¹·L⁻¹·P, in which P goes with L and Q with U."""

    fronts: Fronts
    schedule: Schedule
    L: Half
    U: Half
    #: D⁻¹, whose blocks have order 1 or 2. Column j has diagonal[j] and below[j]; row j, above[j].
    below: np.ndarray
    diagonal: np.ndarray
    above: np.ndarray
    #: How many pivots were too small, and were moved.
    perturbed: int
    #: How many of those were exactly zero, and so was their row or column.
    zero_pivots: int

    @property
    def rows(self) -> int:
        return len(self.diagonal)

    @property
    def entries(self) -> int:
        """Those that a solve reads."""
        return 2 * self.fronts.entries

    @property
    def is_definite(self) -> bool:
        """Whether this is L·D·Lᴴ with pivots of one sign, none of them perturbed."""
        is_hermitian = self.L.values is self.U.values and self.L.conjugate != self.U.conjugate
        if not is_hermitian or self.perturbed or self.below.any():
            return False
        return bool((self.diagonal.real > 0).all() or (self.diagonal.real < 0).all())

    def adjoint(self) -> "Supernodal":
        below, diagonal, above = self.above.conj(), self.diagonal.conj(), self.below.conj()
        L, U = self.U.conj(), self.L.conj()
        return replace(self, L=L, U=U, below=below, diagonal=diagonal, above=above)

    def prepared(self, host: Backend) -> "Sweeps":
        if not isinstance(host, CpuBackend):
            raise RuntimeError("these factors need the compiled kernels, which are missing here")
        return Sweeps(self, host)

    def slogdet(self) -> tuple[complex, float]:
        """Of the matrix that this inverts."""
        blocks = self.diagonal.astype(np.promote_types(self.diagonal.dtype, float))
        pairs = np.flatnonzero(self.below)
        blocks[pairs] = blocks[pairs] * blocks[pairs + 1] - self.below[pairs] * self.above[pairs]
        blocks[pairs + 1] = 1
        sign = np.sign(np.sign(blocks).prod()).conj() * parity(self.L.order) * parity(self.U.order)
        logarithm = sum(np.log(x).sum() for x in (abs(blocks), self.L.scales, self.U.scales))
        return sign, -float(logarithm)


class Sweeps:
    """Applies `Supernodal` factors, for one calling thread."""

    def __init__(self, factors: Supernodal, host: CpuBackend) -> None:
        self.factors, self.host, self.work = factors, host, np.empty((0, 0))

    def solve(self, B: np.ndarray, X: np.ndarray) -> None:
        """For row-major blocks of either precision, complex if the factors are. X may be B."""
        F, kernels = self.factors, self.host.kernels
        parts, threads = 1 + (B.dtype.kind == "c"), min(kernels.threads(), F.schedule.threads)
        columns = parts * B.shape[1]
        teams = threads if columns >= COLUMNS_FOR_A_THREAD * threads else 1
        sweeps = teams * max(-(-columns // (teams * WIDEST_SWEEP)), 1)
        width = kernels.sweep_pitch(max(-(-columns // sweeps), parts))
        shape = teams, (F.rows + len(F.L.copied)) * width
        if self.work.shape != shape:
            self.work = self.host.empty(shape, np.dtype(float))
        operands = F.fronts, F.schedule, F.L, F.U, F.below, F.diagonal, F.above
        kernels.sweep_fronts(*operands, B, X, width, threads, self.work)
