"""The block substitution and its twin, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import DTYPES, random_array

from krylovqr._backends import Backend
from krylovqr._backends.cpu import CpuBackend, instruction_sets
from krylovqr._backends.triangles import Permutation, Triangles

pytestmark = pytest.mark.host
N = 400  # with the density below, enough entries for threads


@pytest.fixture(params=["arrays", *instruction_sets()])
def host(request):
    if request.param == "arrays":
        yield Backend()
        return
    backend = CpuBackend(request.param)
    before, backend.threads = backend.threads, 3
    yield backend
    backend.threads = before


def triangles_and_inverse(dtype):
    rng = np.random.default_rng(0)
    entries = random_array((N, N), dtype) * (rng.random((N, N)) < rng.random((N, 1))) / N
    entries += np.diag(3 + random_array(N, dtype) / 2)
    L, U = np.tril(entries), np.triu(entries)
    P, Q = (Permutation(rng.permutation(N).astype(np.int32), rng.uniform(1, 2, N)) for _ in "PQ")
    left, right = (scale[:, None] * np.eye(N)[order] for order, scale in (P, Q))
    return Triangles(P, sp.csr_array(L), sp.csr_array(U), Q), right.T @ np.linalg.solve(L @ U, left)


@pytest.mark.parametrize(
    ("factors", "dtype"),
    [(float, dtype) for dtype in DTYPES] + [(complex, np.complex64), (complex, np.complex128)],
)
def test_solves_blocks_of_any_width(host, factors, dtype):
    triangles, inverse = triangles_and_inverse(factors)
    for T, expected in (triangles, inverse), (triangles.adjoint(), inverse.conj().T):
        substitution = T.prepared(host)
        for k in 1, 2, 7, 16, 37:
            B = random_array((N, k), dtype)
            X = np.empty_like(B)
            substitution.solve(B, X)
            np.testing.assert_allclose(X, expected @ B, rtol=0, atol=500 * np.finfo(dtype).eps)
            substitution.solve(B, B)
            np.testing.assert_array_equal(B, X)
