"""The smoothed transfers between a grid and its aggregates.

There are two kinds. If the near-null vectors are constants, one real scalar interpolation serves
every unknown of a node. Other vectors are fitted on each aggregate.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from .._matrix import Symmetry
from .._mpi.shard import Shard
from .aggregates import Aggregates
from .grid import Grid

#: A coupling is strong from this share of its rows' strongest. It lies between the 1/4 of the
#: false couplings in stretched bilinear elements and the 1/2 of the true ones in trilinear cubes.
STRONG = 0.35
STRONG_BLOCK = 0.1  # for blocks' norms: with several vectors each, aggregates must be large
DOMINANT = 1.25  # with a smaller sum of moduli, a row of D⁻¹A is left to the smoother
CUTOFF = 0.1  # of a row's largest entry in P; smaller ones add more fill than accuracy
#: The weights of the Jacobi step on P, for rows divided by their sums of moduli. Convection
#: makes a long step unstable, and a spectrum that ends well below that sum allows a longer one.
OMEGA, CAUTIOUS_OMEGA, BOLDEST_OMEGA = 1.5, 1.25, 1.8


class ByConstants:
    """For near-null vectors that are 1 in one unknown of each node, and 0 in the others."""

    coarse_vectors: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, grid: Grid, nodes: int, symmetry: Symmetry) -> None:
        self.nodes = self.coarse_nodes = nodes
        self.A = graph = grid.A if nodes == 1 else block_traces(grid.A, nodes)
        self.transposed = self.A.transposition if symmetry == "nonsymmetric" else None
        self.omega = CAUTIOUS_OMEGA if symmetry == "nonsymmetric" else OMEGA
        if grid.lambda_max is not None and nodes == 1:
            self.omega = float(np.clip(OMEGA * 2 / grid.lambda_max, OMEGA, BOLDEST_OMEGA))
        if self.transposed is not None:
            graph = self.A.plus(self.transposed)
        active = self.A.summary.moduli >= DOMINANT
        active &= grid.usable if nodes == 1 else grid.usable.reshape(-1, nodes).any(axis=1)
        self.aggregates = Aggregates.of(graph, active, STRONG)

    def transfers(self, smooth: bool) -> tuple[Shard, Shard]:
        """P and R."""
        P = self._interpolation(self.A, smooth)
        left = P if self.transposed is None else self._interpolation(self.transposed, smooth)
        return P, left.transposed()

    def _interpolation(self, A: Shard, smooth: bool) -> Shard:
        labels, ghosts, width = self.aggregates.of_columns(A)
        # A weak coupling is not to be trusted if those of the wrong sign could cancel it.
        rows = A.summary
        floors = rows.positive_sums.clip(0, STRONG * rows.heaviest)
        omega, starts = self.omega * smooth, self.aggregates.starts
        P = A.algebra.interpolate(A.local, rows, labels, width, floors, omega, CUTOFF)
        return _for_each_unknown(Shard.settled(P, starts, ghosts, A.reductions), self.nodes)


class ByVectors:
    """For any near-null vectors B of A, and BH of its adjoint."""

    def __init__(
        self, grid: Grid, nodes: int, symmetry: Symmetry, B: np.ndarray, BH: np.ndarray
    ) -> None:
        self.grid, self.nodes, self.symmetry = grid, nodes, symmetry
        self.coarse_nodes = B.shape[1]
        graph = _block_norms(grid, nodes)
        active = grid.A.summary.moduli.reshape(-1, nodes).max(axis=1) >= DOMINANT
        self.aggregates = Aggregates.of(graph, active, STRONG_BLOCK)
        self.members = self.aggregates.members(graph)
        self.T, B = self._tentative(B)
        self.TH, BH = self._tentative(BH) if symmetry == "nonsymmetric" else (self.T, B)
        self.coarse_vectors = B, BH

    def transfers(self, smooth: bool) -> tuple[Shard, Shard]:
        """P and R."""
        P = self._smoothed(self.grid.A, self.T) if smooth else self.T
        if self.symmetry != "nonsymmetric":
            return P, P.adjoint() if self.symmetry == "hermitian" else P.transposed()
        return P, (self._smoothed(self.grid.A.adjoint(), self.TH) if smooth else self.TH).adjoint()

    def _tentative(self, B: np.ndarray) -> tuple[Shard, np.ndarray]:
        """T with orthonormal columns, and the coarse vectors that it maps to B."""
        members, nodes, m = self.members, self.nodes, B.shape[1]
        B = members.with_ghosts(B.reshape(-1, nodes * m)).reshape(-1, m)
        if members.rows:
            Tt, coarse = members.algebra.fit_vectors(members.local, B)
        else:
            Tt, coarse = members.algebra.zeros((0, len(B)), B.dtype), B[:0]
        return _over_unknowns(members, nodes, Tt).transposed(), coarse

    def _smoothed(self, A: Shard, T: Shard) -> Shard:
        """(I − W·A)·T."""
        grid, rows = self.grid, A.summary
        omega = CAUTIOUS_OMEGA if self.symmetry == "nonsymmetric" else OMEGA
        bound = rows.moduli if grid.lambda_max is None else grid.lambda_max
        W, ones = np.where(grid.usable, omega / (bound * rows.diagonal), 0.0), A.xp.ones(A.rows)
        return A.scaled(-W, ones, shift=ones).product(T)


def block_traces(A: Shard, nodes: int) -> Shard:
    """The matrix between nodes that has the traces of A's blocks. Elasticity's is a Laplacian."""
    ghosts, places = np.unique(A.ghosts // nodes, return_inverse=True)
    foreign = A.own + places * nodes + A.ghosts % nodes
    columns = np.append(np.arange(A.own), foreign) if len(foreign) else None
    traces = A.algebra.block_traces(A.local, nodes, columns)
    return Shard(traces, A.starts // nodes, ghosts, A.reductions)


def _block_norms(grid: Grid, nodes: int) -> Shard:
    """The Frobenius norms of the blocks of A scaled to a unit diagonal; negative off it."""
    root = np.sqrt(abs(grid.inverse_diagonal))
    A, n = grid.A.scaled(root, root), grid.A.rows
    squares = A.squared_moduli()
    if nodes > 1:
        starts = A.xp.arange(n + 1)
        members = A.algebra.csr(A.xp.ones(n), starts[:-1] // nodes, starts, (n, n // nodes))
        E = Shard.block_diagonal(members, A.reductions)
        squares = E.transposed().product(squares, E)
    norms, S = np.sqrt(squares.local.data), squares.local
    return squares.with_values(np.where(A.algebra.rows_of(S) == S.indices, norms, -norms))


def _for_each_unknown(P: Shard, nodes: int) -> Shard:
    """The Kronecker product of P and the identity on a node."""
    if nodes == 1:
        return P
    copies = P.algebra.take(P.local, P.xp.arange(P.rows * nodes) // nodes)
    columns = copies.indices * nodes + P.algebra.rows_of(copies) % nodes
    shape = P.rows * nodes, P.local.shape[1] * nodes
    return _over_unknowns(P, nodes, P.algebra.csr(copies.data, columns, copies.indptr, shape))


def _over_unknowns(S: Shard, nodes: int, local: csr_array) -> Shard:
    """``local``, whose columns are the unknowns of the nodes that are the columns of S."""
    ghosts = (S.ghosts[:, None] * nodes + np.arange(nodes)).ravel()
    return replace(S, local=local, starts=S.starts * nodes, ghosts=ghosts)
