"""The sparse algebra of a set-up on random matrices, for `trials` to compare between backends."""

from typing import Any

import numpy as np
import scipy.sparse

from ..host_sparse import SparseArrays


def sparse_algebra(algebra: Any, rng: np.random.Generator, n: int, dtype: np.dtype) -> list:
    messy = _messy(rng, n, dtype)
    A = _adopted(algebra, messy)
    P = algebra.canonical(_moved(algebra, _messy(rng, n, np.dtype(float))[:, : n // 3 + 1]))
    x, y, z = (algebra.backend.asarray(_random(rng, n, dtype)) for _ in range(3))
    matrices = [
        algebra.canonical(_moved(algebra, messy), rng.permutation(n).astype(np.int32)),
        algebra.take(A, rng.integers(n, size=n // 2)),
        algebra.take_columns(A, x.real > -1),
        algebra.add(A, algebra.transpose(A)),
        algebra.multiply(algebra.transpose(P), A, P),
        algebra.scale(A, x, y, z),
        algebra.scale(P, x, y[: P.shape[1]].real),
        algebra.block_traces(A, 2),
        _adopted(algebra, messy[:9].toarray()),
    ]
    vectors = algebra.times(A, x), algebra.transpose_times(P, x), algebra.noise(n, 2**33)
    products = algebra.row_products(A, algebra.transpose(A))
    return [*_entries(algebra, A, *matrices), *vectors, products, *algebra.summarize(A)]


def coarsening(algebra: Any, rng: np.random.Generator, n: int, dtype: np.dtype) -> list:
    A, on_device = (
        algebra.canonical(_moved(algebra, _messy(rng, n, dtype))),
        algebra.backend.asarray,
    )
    rows, count = algebra.summarize(A), n // 5 + 1
    left, right, floors = (on_device(rng.uniform(-0.1, 1, n).clip(0)) for _ in range(3))
    labels = rng.integers(-count // 2, count, n).clip(-1).astype(np.int32)
    S = algebra.strong_couplings(A, rows.diagonal, left, right)
    omega = 0.9  # above 1, a row's entries may cancel, and then magnify rounding errors
    P = algebra.interpolate(A, rows, on_device(labels), count, floors / 9, omega, 0.1)
    joined = algebra.join(S, on_device(labels))

    nodes = np.flatnonzero(labels >= 0)
    members = scipy.sparse.csr_array((np.ones(len(nodes)), (labels[nodes], nodes)), (count, n))
    B = _random(rng, 4 * n * 3, dtype).reshape(-1, 3)
    B[:, 1] = 3 * B[:, 0]  # a dependent vector
    Q, R = algebra.fit_vectors(algebra.canonical(_moved(algebra, members)), on_device(B))
    return [*_entries(algebra, S, P, Q), R, algebra.neighbours_max(S, right), joined]


def _random(rng: np.random.Generator, n: int, dtype: np.dtype) -> np.ndarray:
    values = rng.standard_normal(n)
    return values + 1j * rng.standard_normal(n) if dtype.kind == "c" else values


def _messy(rng: np.random.Generator, n: int, dtype: np.dtype) -> scipy.sparse.csr_array:
    """Unsorted, with duplicates, zeros and empty rows. The other rows have a large diagonal."""
    lengths = rng.integers(0, 6, n)
    starts = np.append(0, lengths.cumsum())
    values, columns = _random(rng, starts[-1], dtype) - 0.5, rng.integers(n, size=starts[-1])
    values[::7] = 0
    rows = np.flatnonzero(lengths)
    values[starts[rows]], columns[starts[rows]] = 8 + _random(rng, len(rows), dtype), rows
    return scipy.sparse.csr_array((values, columns, starts), (n, n))


def _moved(algebra: Any, A: scipy.sparse.csr_array) -> Any:
    return algebra.csr(A.data, A.indices, A.indptr, A.shape)


def _adopted(algebra: Any, A: Any) -> Any:
    is_host = isinstance(algebra, SparseArrays)
    return algebra.canonical(scipy.sparse.csr_array(A)) if is_host else algebra.adopt(A)


def _entries(algebra: Any, *matrices: Any) -> list[np.ndarray]:
    sorted_copies = (SparseArrays().canonical(algebra.to_host(A)) for A in matrices)
    return [array for A in sorted_copies for array in (A.indptr, A.indices, A.data)]
