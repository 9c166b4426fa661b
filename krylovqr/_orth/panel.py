"""A QR factorization in progress, for every group of a panel at once."""

import numpy as np

from .._backends import Small, Tall
from .._backends.arrays import as_panel
from .._space import Space, divisors, squares_safely
from .._space.small import diagonal, diagonal_matrices, identity, leading, left_divide

#: The last Cholesky QR loses κ²·eps of orthogonality. For a Q that is orthonormal to roundoff, it
#: needs κ ≤ COMPLETE_SLACK.
COMPLETE_SLACK = 5.0
#: For half the digits, it needs κ ≤ eps^−BASIS_RANGE.
BASIS_RANGE = 0.25


class Panel:
    """V = Q·R, where Q = source·R₀⁻¹·R₁⁻¹⋯ is written to ``out`` only when it is asked for.

    Until then V survives, up to exact scaling, so that a method that fails can start again.

    A ``complete`` factorization needs every column of Q, orthonormal to roundoff. Otherwise it
    serves a Krylov basis: half the digits will do, a column of zeros is ``dead`` and stays zero,
    and the leading ``valid`` columns of each group are of use even if the rest are not.
    """

    def __init__(
        self,
        space: Space,
        V: Tall,
        groups: int,
        out: Tall | None = None,
        *,
        complete: bool = False,
        dead: np.ndarray | None = None,
    ) -> None:
        self.space, self.groups, self.complete = space, groups, complete
        self.in_place = out is None
        self.V = as_panel(V)
        self.out = self.V if out is None else as_panel(out)
        self.b = V.shape[-1] // groups
        self.m = len(self.V) * self.b
        self.dtype = np.promote_types(V.dtype, np.float64)
        self.eps = float(np.finfo(V.dtype).eps)
        self.slack = COMPLETE_SLACK if complete else self.eps**-BASIS_RANGE
        self.dead = np.zeros((groups, self.m), bool) if dead is None else dead
        self.finite = np.full(groups, self.m)
        self.scales: np.ndarray | None = None
        self.rewind()

    def rewind(self) -> None:
        """Forget every factor but the scaling."""
        self.source, self.valid = self.V, self.finite
        self.pending: list[Small] = []
        self.factors: list[Small] = []

    @property
    def R(self) -> Small:
        R = self.factors[0].copy() if self.factors else identity(self.groups, self.m, self.dtype)
        for factor in self.factors[1:]:
            R = factor @ R
        if self.scales is not None:
            R *= self.scales[:, None, :]
        R[self.dead] = 0
        return R

    @property
    def succeeded(self) -> bool:
        return self.valid.min() == self.m

    def trust(self, counts: np.ndarray) -> None:
        """Trust no more than so many columns of each group."""
        self.valid = np.minimum(self.valid, counts)

    def gram(self) -> Small:
        """QᴴQ, with ones on the diagonal for dead columns."""
        backend = self.space.backend
        if not self.pending:
            G = backend.inner(self.source, self.source, self.groups)
        elif self.in_place:
            G = backend.solve_gram(self.source, self.pending)
        else:
            G = backend.solve_gram(self.source, self.pending, self.out)
            self.source, self.pending = self.out, []
        G = self.space.reductions.sum(G)
        if not self.factors and self.rescued_from(np.sqrt(diagonal(G).real)):
            return self.gram()
        diagonal(G)[self.dead] = 1
        return G

    def divide(self, R: Small) -> None:
        """Q ← Q·R⁻¹."""
        self.pending.append(R)
        self.factors.append(R)

    def replace(self, Q: Tall, R: Small) -> None:
        """Adopt a factorization of V that was made elsewhere."""
        self.source, self.pending, self.factors = Q, [], [R]

    def form(self) -> None:
        """Write Q to ``out``."""
        if self.pending:
            self.space.backend.solve(self.source, self.pending, self.out)
        elif self.source is not self.out:
            self.out[...] = self.source
        self.source, self.pending = self.out, []

    def coordinates(self, C: Small) -> Small:
        """The Y with source·Y = Q·C, over as many leading columns as C has rows."""
        m = C.shape[1]
        for R in reversed(self.pending):
            C = left_divide(R[:, :m, :m], C)
        return C

    def truncate(self, blocks: int) -> None:
        """Keep the leading blocks alone."""
        if blocks == len(self.V):
            return
        m = self.m = blocks * self.b
        views = {id(array): array[:blocks] for array in (self.V, self.source, self.out)}
        self.V, self.source, self.out = (views[id(a)] for a in (self.V, self.source, self.out))
        self.pending = [R[:, :m, :m] for R in self.pending]
        self.factors = [R[:, :m, :m] for R in self.factors]
        self.dead = self.dead[:, :m]
        self.scales = None if self.scales is None else self.scales[:, :m]
        self.valid, self.finite = np.minimum(self.valid, m), np.minimum(self.finite, m)

    def rescued_from(self, norms: np.ndarray) -> bool:
        """Whether V's columns, which seemed to have these norms, had to be scaled."""
        in_range = (squares_safely(norms, self.V.dtype) | self.dead).all()
        return not in_range and self.inspect()

    def inspect(self) -> bool:
        """Find the columns that are zero or not finite, and scale V if need be; says if it did."""
        if self.scales is not None:
            return False
        by_block = self.space.largest(self.V).reshape(-1, self.groups, self.b)
        largest = by_block.swapaxes(0, 1).reshape(self.groups, self.m)
        self.finite = leading(np.isfinite(largest))
        self.scales = np.ones(largest.shape)
        if not self.complete:
            self.dead = largest == 0
        elif self.finite.min() < self.m:
            raise FloatingPointError("V contains NaN or Inf")
        # Norms exceed the largest entry by √n at most.
        sizes = np.array([largest, largest * self.space.n_global**0.5])
        extreme = (~squares_safely(sizes, self.V.dtype) & (largest > 0)).any()
        if extreme:
            self.scales = divisors(largest, self.V.dtype)
            self.space.backend.solve(self.V, [diagonal_matrices(self.scales, self.dtype)], self.out)
            self.V, self.in_place = self.out, True
        self.rewind()
        return bool(extreme)
