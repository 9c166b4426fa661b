"""A level's matrix, and its approximate inverses, each of which is one sparse matrix."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array

from .._backends import on_host
from .._matrix import Symmetry
from .._mpi.shard import Shard
from .._operators import SparseOperator
from .._polynomials.chebyshev import Ellipse
from .._polynomials.spectrum import MARGIN
from .._space.reductions import Reductions

SMOOTHED_RANGE = 0.18  # a smoother damps the eigenvalues of D⁻¹A above this share of the largest
LANCZOS_STEPS = 12
SAMPLED_ROWS = 8192  # a principal submatrix of this size gives a quick lower bound
NOISE = 16  # units of roundoff that cancellation may leave in a sum that should be zero


@dataclass(frozen=True, eq=False)
class Grid:
    A: Shard
    #: What the diagonal would be without cancellation, which tells a singular level from a small.
    scale: np.ndarray
    symmetry: Symmetry
    eps: float  # of the entries that the user gave
    #: The `row_damping` of the same matrix in better units, where they are known.
    damping: np.ndarray | None = None

    def coarsened(self, A: Shard, P: Shard, R: Shard, symmetry: Symmetry) -> "Grid":
        """The grid of A = R·self.A·P. It keeps its symmetry only if R and P have the same."""
        scale = R.squared_moduli().times(self.scale)
        if symmetry == "nonsymmetric":
            scale = np.sqrt(scale) * np.sqrt(P.squared_moduli().transpose_times(self.scale))
        scale = A.placed(scale)
        if not np.isfinite(A.largest(A.summary.moduli + scale)):
            raise np.linalg.LinAlgError(
                "amg's coarse matrices hold NaN or Inf: A is too far from an elliptic problem for "
                "these options. Use ilu or lu with GMRES"
            )
        return Grid(A, scale, symmetry if symmetry == self.symmetry else "nonsymmetric", self.eps)

    @functools.cached_property
    def usable(self) -> np.ndarray:
        """Which rows have a diagonal above their rounding noise. The others are left alone."""
        return abs(self.A.summary.diagonal) > NOISE * self.eps * self.scale

    @functools.cached_property
    def inverse_diagonal(self) -> np.ndarray:
        return self.usable / np.where(self.usable, self.A.summary.diagonal, 1.0)

    @functools.cached_property
    def gershgorin(self) -> float:
        """The largest sum of moduli in a row of D⁻¹A."""
        return self.A.largest(np.where(self.usable, self.A.summary.moduli, 1.0), 1)

    @functools.cached_property
    def lambda_max(self) -> float | None:
        """A bound on the eigenvalues of D⁻¹A, if A is Hermitian and D of one sign.

        It is Gershgorin's, unless Lanczos's method shows that to be loose.
        """
        if self.symmetry != "hermitian":
            return None
        A, w = self.A, self.inverse_diagonal.real
        if has_both_signs(A, w):
            return None
        enough, ritz = self.gershgorin / MARGIN**2, 0.0
        if A.rows > 8 * SAMPLED_ROWS and not A.is_on_device:
            some = slice(A.rows // 2, A.rows // 2 + SAMPLED_ROWS)
            sample = Shard.block_diagonal(A.local[some, some], Reductions())
            ritz = _largest_ritz_value(sample, w[some], enough)
        if (ritz := float(A.reductions.max(np.array(ritz)))) < enough:
            ritz = max(ritz, _largest_ritz_value(A, w, enough), 1)
        return self.gershgorin if ritz >= enough else MARGIN * ritz

    @property
    def row_damping(self) -> np.ndarray:
        """The diagonal W·D for which I − W·A has the least Frobenius norm."""
        return 1 / np.maximum(self.A.summary.squares, 1) if self.damping is None else self.damping

    def smoother(self) -> Shard:
        """G = ω·(2W − W·A·W): two steps of relaxation with a diagonal W, in the pattern of A.

        For a definite A they are Chebyshev's steps, and G is definite too. Otherwise W damps the
        rows that lack diagonal dominance.
        """
        if self.lambda_max is None:
            W, omega = self.inverse_diagonal * self.row_damping, 1.0
        else:
            lower = max(SMOOTHED_RANGE * self.lambda_max, 2 - self.gershgorin)
            ellipse = Ellipse.flat(lower, self.lambda_max)
            W, (omega,) = self.inverse_diagonal / ellipse.centre, ellipse.weights(1)
        return self.A.scaled(-omega * W, W, shift=2 * omega * W)

    def inverse(self) -> tuple[Shard, float]:
        """A⁻¹ and its largest eigenvalue on the scale of 1 / ``scale``. One rank computes them.

        Directions in which A is singular pass through as if it were diag(scale). A pseudo-inverse
        would remove them, and a solver could never correct an error there.
        """
        reductions, spread = self.A.reductions, self.A.starts
        gathered = merged_starts(spread, 1)
        A = self.A.on_host().moved(gathered)
        scale = Shard.identity(gathered, spread, reductions).times(on_host(self.scale))
        root = 1 / np.sqrt(np.where(scale > 0, scale, 1))
        balanced = root[:, None] * A.local.toarray() * root
        if self.symmetry == "hermitian":
            values, V = np.linalg.eigh((balanced + balanced.conj().T) / 2)
            U, Vh = V, V.conj().T
        else:
            U, values, Vh = np.linalg.svd(balanced)
        singular = abs(values) <= NOISE * self.eps * abs(values).max(initial=1)
        values[singular] = np.copysign(1, values[~singular].sum())
        inverse = csr_array(root[:, None] * ((Vh.conj().T / values) @ U.conj().T) * root)
        largest = reductions.max(np.array(1 / abs(values).min(initial=np.inf)))
        return Shard.block_diagonal(inverse, reductions).moved(spread), float(largest)


def has_both_signs(A: Shard, values: np.ndarray) -> bool:
    """Of a real vector with an entry for each row."""
    return A.largest(-values) > 0 and A.largest(values) > 0


def merged_starts(starts: np.ndarray, ranks: int) -> np.ndarray:
    """The starts after neighbours among the ranks that hold rows have merged into so many."""
    holders, shares = np.flatnonzero(np.diff(starts)), np.zeros(len(starts), np.int64)
    for group in np.array_split(holders, ranks):
        if len(group):
            shares[group[0] + 1] = starts[group[-1] + 1] - starts[group[0]]
    return shares.cumsum()


def _largest_ritz_value(A: Shard, w: np.ndarray, enough: float) -> float:
    """Of diag(w)·A, by Lanczos's method on a similar Hermitian matrix. It stops at ``enough``."""
    backend, dtype, root = A.algebra.backend, A.local.dtype, np.sqrt(abs(w))
    S = SparseOperator(backend, A.scaled(np.copysign(root, w), root).local, dtype)

    def inner(u: np.ndarray, v: np.ndarray) -> float:
        return A.reductions.sum(backend.inner(u, v, 1)).item().real

    before, after = backend.zeros((A.rows, 1), dtype), backend.empty((A.rows, 1), dtype)
    v = backend.asarray(A.algebra.noise(A.rows, A.first)[:, None], dtype)
    alphas: list[float] = []
    betas, ritz = [np.sqrt(inner(v, v))], 0.0
    while len(alphas) < LANCZOS_STEPS and ritz < enough and betas[-1] > 1e-8 * ritz:
        backend.add(v, [(1 / betas[-1], v)])
        S.apply(A.with_ghosts(v), after, 1, [(-betas[-1], before)])
        alphas.append(inner(v, after))
        backend.add(after, [(1, after), (-alphas[-1], v)])
        ritz = eigvalsh_tridiagonal(np.array(alphas), np.array(betas[1:]))[-1]
        betas.append(np.sqrt(inner(after, after)))
        before, v, after = v, after, before
    return ritz
