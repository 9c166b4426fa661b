"""The random embedding S₂·S₁ of rand_cholQR: a CountSketch, then a Gaussian."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Backend, Small, Tall
from .._backends.arrays import as_matrices, widened
from .._space import Space

_CHUNK = 4096  # columns of the Gaussian that share a seed, so that any process can draw its own
_CACHE_BYTES = 1 << 30  # that a sketch keeps of its Gaussians while it lives
_RECENT_BYTES = 128 << 20  # that outlive their sketches: enough for 500 columns
_STRONG_NONZEROS = 8


class _RecentGaussians:
    """The latest Gaussians of all sketches, since each plain call makes a sketch of its own."""

    def __init__(self) -> None:
        self.kept: OrderedDict[tuple, Any] = OrderedDict()
        self.nbytes = 0
        self.lock = threading.Lock()

    def get(self, key: tuple, draw: Callable[[], Any]) -> Any:
        key += (threading.get_ident(),)  # another thread's stream may not have uploaded it yet
        with self.lock:
            if key in self.kept:
                self.kept.move_to_end(key)
                return self.kept[key]
        G = draw()
        with self.lock:
            self.kept[key] = G
            self.nbytes += G.nbytes
            while self.nbytes > _RECENT_BYTES:
                self.nbytes -= self.kept.popitem(last=False)[1].nbytes
        return G


_recent = _RecentGaussians()


class Sketch:
    """What `krylovqr.MultiSketch` describes."""

    def __init__(self, seed: int, sizes: str = "cheap", stages: str = "both") -> None:
        self._seed, self._sizes, self._stages = seed, sizes, stages
        self._gaussians: dict[tuple, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gaussians": {}}

    def _rows(self, n: int, m: int, complete: bool) -> tuple[int | None, int | None]:
        if self._sizes == "paper":
            p1 = math.ceil(8.24 * (m * m + m))
            p2 = max(math.ceil(74.3 * math.log(p1)), 2 * m)
        elif complete:
            p1, p2 = max(16 * m, 64), 3 * m + 16
        else:
            p1, p2 = max(8 * m, 64), 2 * m + 16
        counts = self._stages != "gaussian" and p1 < n
        mixes = self._stages != "countsketch" and p2 < (p1 if counts else n)
        return (p1 if counts else None), (p2 if mixes else None)

    def _apply(
        self, space: Space, V: Tall, groups: int, level: int, complete: bool = True
    ) -> Small:
        """S·V for each group. At ``level`` 1 each row of V lands in several rows of S₁·V."""
        backend = space.backend
        p1, p2 = self._rows(space.n_global, len(V) * V.shape[-1] // groups, complete)
        offset, scale = space.row_offset, 1.0
        if p1 is not None:
            nonzeros = _STRONG_NONZEROS if level else 1
            key = (self._seed * 2 + level + 1) * 0xD1342543DE82EF95 % 2**64
            V = backend.count_sketch(V, key, p1 + -p1 % nonzeros, nonzeros, offset)
            offset, scale = 0, nonzeros**-0.5
        if p2 is not None:
            W = as_matrices(self._mix(backend, V, p2, offset, level), groups)
            scale /= math.sqrt(p2)
        else:
            W = as_matrices(backend.to_host(V), groups)
            if p1 is None:  # S = I: each process fills in its own rows
                below = space.n_global - offset - space.n
                W = np.pad(W, [(0, 0), (offset, below), (0, 0)]) if offset or below else W
        return space.reductions.sum(widened(W) * scale)

    def _mix(self, backend: Backend, V: Any, rows: int, offset: int, level: int) -> Tall:
        """Columns ``offset:`` of the Gaussian, times the panel V, on the host."""
        real, (blocks, n, k) = np.finfo(V.dtype).dtype, V.shape
        parts = backend.asarray(V.transpose(1, 0, 2)).reshape(n, blocks * k).view(real)
        W: Any = None if n else backend.zeros((rows, parts.shape[1]), real)
        for chunk in range(offset // _CHUNK, -(-(offset + n) // _CHUNK) if n else 0):
            start, stop = max(chunk * _CHUNK, offset), min((chunk + 1) * _CHUNK, offset + n)
            G = self._gaussian(backend, real, rows, level, chunk, stop - chunk * _CHUNK)
            term = G[start - chunk * _CHUNK :].T @ parts[start - offset : stop - offset]
            W = term if W is None else W + term
        return backend.to_host(W).view(V.dtype).reshape(rows, blocks, k).transpose(1, 0, 2)

    def _gaussian(
        self, backend: Backend, dtype: np.dtype, rows: int, level: int, chunk: int, length: int
    ) -> Any:
        """The first columns of one chunk, transposed."""
        key = (backend, dtype, rows, level, chunk, length)

        def draw() -> Any:
            rng = np.random.default_rng([self._seed, rows, level, chunk])
            return backend.asarray(rng.standard_normal((length, rows), np.float32), dtype)

        G = self._gaussians.get(key)
        if G is None:
            G = _recent.get((self._seed, *key), draw)
            if sum(kept.nbytes for kept in list(self._gaussians.values())) < _CACHE_BYTES:
                self._gaussians[key] = G
        return G
