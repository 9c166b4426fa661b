"""The product with a matrix whose rows are spread over ranks.

A rank's rows are [D | C]. The diagonal block D acts on its own rows of X. The coupling C
acts on *ghosts*, rows of X that its neighbours hold, and has entries only in the *boundary* rows.
Ghosts travel while D is at work.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend, Small, Tall, Terms
from .._backends.arrays import recurrence_step
from .._backends.cpu import CpuBackend
from .._operators import Operator
from .._space.reductions import Reductions
from .._space.small import adjoint
from .shard import Shard, by_rank, side_by_side, starts_of

if TYPE_CHECKING:
    from .reductions import MpiReductions

Layer: TypeAlias = list[tuple[slice, Any]]  # runs of rows, each with its part of D

_THINNEST_LAYER = 4096  # rows; fewer are not worth a call
_MOST_LAYERS = 15


class Halo:
    """One rank's rows split into D and C, and who sends which rows to whom. All on the host."""

    def __init__(self, shard: Shard) -> None:
        self.diagonal, self.coupling, self.boundary = _split(shard.local, shard.own)
        #: Where each neighbour's rows go among the ghosts.
        self.sources = shard.sources
        #: The rows that others need, and which of these go to each neighbour.
        self.exports = np.concatenate([shard.ghosts[:0], *shard.wanted.values()])
        counts = [len(shard.wanted.get(rank, ())) for rank in range(shard.reductions.size)]
        self.destinations = by_rank(np.cumsum([0, *counts]))

    def joined(self, reductions: Reductions) -> Shard:
        """The shard that it was split from."""
        D, C = self.diagonal, self.coupling
        starts, ghosts = starts_of(D.shape[1], reductions), np.empty(C.shape[1], np.int64)
        exports = self.exports + starts[reductions.rank]
        reductions.exchange(
            {rank: exports[part] for rank, part in self.destinations.items()},
            {rank: ghosts[part] for rank, part in self.sources.items()},
        )
        lengths = np.zeros(D.shape[0] + 1, C.indptr.dtype)
        lengths[self.boundary + 1] = np.diff(C.indptr)
        C = csr_array((C.data, C.indices, lengths.cumsum()), (D.shape[0], C.shape[1]))
        return Shard(side_by_side(D, C), starts, ghosts, reductions)


def _split(A: csr_array, own: int) -> tuple[csr_array, csr_array, np.ndarray]:
    """A copy of D, C without its empty rows, and the indices of the rows that are left."""
    is_foreign = A.indices >= own
    foreign, is_own = np.flatnonzero(is_foreign), ~is_foreign
    rows = np.searchsorted(A.indptr, foreign.astype(A.indptr.dtype), "right") - 1
    boundary, firsts = np.unique(rows, return_index=True)
    starts = np.append(firsts, len(foreign)).astype(A.indptr.dtype)
    shape = len(boundary), A.shape[1] - own
    C = csr_array((A.data[foreign], A.indices[foreign] - own, starts), shape)
    before = np.repeat(starts, np.diff(np.concatenate([[-1], boundary, [A.shape[0]]])))
    D = csr_array((A.data[is_own], A.indices[is_own], A.indptr - before), (A.shape[0], own))
    return D, C, boundary


class PreparedHalo:
    """A `Halo` as one backend takes it, for one dtype. It is kept from call to call."""

    def __init__(self, halo: Halo, backend: Backend, dtype: np.dtype) -> None:
        self.halo, self.backend, self.dtype = halo, backend, dtype
        self.diagonal = backend.matrix(halo.diagonal, dtype)
        self.coupling = backend.matrix(halo.coupling, dtype)
        self.boundary, self.exports = self._index(halo.boundary), self._index(halo.exports)

    def _index(self, rows: np.ndarray) -> Any:
        """Consecutive rows become a slice, which selects without copying."""
        if (np.diff(rows) == 1).all():
            return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0)
        return self.backend.asarray(rows)

    @functools.cached_property
    def layers(self) -> list[Layer]:
        """What enters at the boundary stays within the first j layers for j products with D."""
        D, n = self.halo.diagonal, self.halo.diagonal.shape[0]
        edges = np.concatenate([[-1], self.halo.boundary, [n]])
        widest = np.diff(edges).argmax()
        top, bottom = int(edges[widest]) + 1, int(edges[widest + 1])  # no boundary row between
        thickness = max(self.diagonal.pattern.reach, _THINNEST_LAYER)
        down, up = thickness * (top > 0), thickness * (bottom < n)
        layers, above, below = [], 0, n
        for j in range(1, _MOST_LAYERS + 1):
            runs = slice(above, top + j * down), slice(bottom - j * up, below)
            above, below = runs[0].stop, runs[1].start
            if below - above < 0.75 * n:  # their rows are computed twice
                break
            layers.append(
                [(r, self.backend.matrix(D[r], self.dtype)) for r in runs if r.start < r.stop]
            )
        return layers


class HaloOperator(Operator):
    def __init__(self, prepared: PreparedHalo, reductions: "MpiReductions", cost: float) -> None:
        super().__init__(prepared.backend)
        self.prepared, self.reductions, self.cost = prepared, reductions, cost

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        with self._exchange(X) as ghosts:
            self.backend.product(self.prepared.diagonal, X, out, alpha, terms)
        self._couple(ghosts, out, alpha)

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        with self._exchange(X) as ghosts:
            G = self.backend.product_inner(self.prepared.diagonal, X, out, groups)
        if not len(ghosts):
            return G
        H = self.backend.inner(X[self.prepared.boundary], self._couple(ghosts, out, 1), groups)
        return G + (H + adjoint(H)) / 2  # the skew parts cancel over the ranks

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        layers, j = self._layers(K[0]), 0
        while j < len(coefficients):
            if coefficients[j, 2] or not layers:  # a sweep cannot reach back before its first block
                self.apply(K[j], K[j + 1], *recurrence_step(K, j, coefficients[j]))
                j += 1
            else:
                steps = coefficients[j : j + len(layers) + 1]
                self._sweep(K[j : j + len(steps) + 1], steps, layers)
                j += len(steps)

    def in_precision(self, dtype: np.dtype) -> Operator:
        prepared = PreparedHalo(self.prepared.halo, self.backend, dtype)
        return HaloOperator(prepared, self.reductions, self.cost)

    def _layers(self, X: Tall) -> list[Layer]:
        """One for each further product that can share a pass over D; none where that cannot pay."""
        if not isinstance(self.backend, CpuBackend):
            return []
        threads = self.backend.threads * self.reductions.machine.size  # they share the cache
        levels = self.prepared.diagonal.levels_in_cache(X.nbytes, threads)
        return self.prepared.layers[: levels - 1] if levels > 1 else []

    def _sweep(self, K: Tall, steps: np.ndarray, layers: Sequence[Layer]) -> None:
        """Take all steps with D alone, in one pass; then redo the rows that ghosts have reached."""
        for j, step in enumerate(steps):
            alpha, terms = recurrence_step(K, j, step)
            with self._exchange(K[j]) as ghosts:
                if j == 0:
                    self.backend.recurrence(self.prepared.diagonal, K, steps)
                for rows, part in (run for layer in layers[:j] for run in layer):
                    local_terms = [(c, Y[rows]) for c, Y in terms]
                    self.backend.product(part, K[j], K[j + 1][rows], alpha, local_terms)
            self._couple(ghosts, K[j + 1], alpha)

    @contextmanager
    def _exchange(self, X: Tall) -> Iterator[np.ndarray]:
        """The ghosts of X, which have arrived when the block ends. They pass through the host."""
        halo = self.prepared.halo
        exports = self.backend.to_host(X[self.prepared.exports])
        ghosts = np.empty((halo.coupling.shape[1], X.shape[1]), X.dtype)
        self.reductions.start_exchange(
            {rank: exports[part] for rank, part in halo.destinations.items()},
            {rank: ghosts[part] for rank, part in halo.sources.items()},
        )
        yield ghosts
        self.reductions.finish_exchange()

    def _couple(self, ghosts: np.ndarray, out: Tall, alpha: complex) -> Tall:
        """Add α·C·ghosts to the boundary rows of ``out``, and return it."""
        if not len(ghosts):
            return out[:0]
        backend, boundary = self.backend, self.prepared.boundary
        edge = out[boundary]
        term = backend.empty(edge.shape, edge.dtype)
        backend.product(self.prepared.coupling, backend.asarray(ghosts), term, alpha)
        backend.add(edge, [(1, edge), (1, term)])
        if not isinstance(boundary, slice):
            out[boundary] = edge
        return term
