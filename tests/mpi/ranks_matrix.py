"""DistributedMatrix against SciPy's product, and the helpers that move rows."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from mpi_tools import LAYOUTS, assert_same_everywhere, my_rows, spread, traffic, whole, world
from problems import DTYPES, random_array, tridiagonal

import krylovqr
from krylovqr import gallery
from krylovqr._backends import Backend, host_backend
from krylovqr._mpi import reductions_for
from krylovqr.distributed import DistributedMatrix, gather, scatter, scatter_matrix


def assert_close(actual, expected):
    bound = 200 * np.finfo(actual.dtype).eps * np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=bound)


@settings(max_examples=30, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(st.integers(0, 2**32))
def test_any_pattern_on_any_shares(seed):
    rng = np.random.default_rng(world().bcast(seed))
    n, k = int(rng.integers(1, 30)), int(rng.integers(0, 5))
    A = sp.random_array(
        (n, n), density=rng.random() ** 3, rng=rng, dtype=rng.choice(DTYPES)
    ).tocsr()
    X = random_array((n, k), rng.choice(DTYPES))
    cuts = [0, *np.sort(rng.integers(n + 1, size=world().size - 1)), n]
    rows = slice(*cuts[world().rank :][:2])
    D = DistributedMatrix(A[rows].asformat(rng.choice(["csr", "csc", "coo", "lil"])), world())
    assert (D.shape, D.nnz, D.rows, D.shares) == (A.shape, A.nnz, rows, tuple(np.diff(cuts)))
    Y = D @ X[rows]
    assert Y.dtype == (A @ X).dtype
    assert_close(whole(Y), A @ X)
    np.testing.assert_array_equal(D._linear_map().block.array.toarray(), A.toarray()[rows, rows])


def test_duplicates_integers_and_mixed_types():
    n, rows = 12, my_rows(12)
    columns = np.tile([11, 0, 11, 5], rows.stop - rows.start)
    values = np.ones(len(columns), [np.int8, np.complex64][world().rank % 2])
    local = sp.csr_array(
        (values, columns, np.arange(0, len(columns) + 1, 4)), (len(values) // 4, n)
    )
    A = DistributedMatrix(local, world())
    assert A.dtype == (np.float64 if world().size == 1 else np.complex128)
    np.testing.assert_array_equal(local.indices, columns)
    local.data[:] = 0  # the matrix has its own copy
    np.testing.assert_array_equal(whole(A @ np.arange(n)[rows]), np.full(n, 27))


@pytest.mark.parametrize("backend", [host_backend, Backend])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_fused_operations_with_changing_widths(backend, layout):
    S = sp.random_array((40, 40), density=0.1, rng=0, dtype=complex)
    S = sp.csr_array(S + S.conj().T)
    A, reductions = spread(S, layout), reductions_for(world())
    operator = A._linear_map().bind(backend(), np.dtype(complex), reductions)
    assert_same_everywhere(operator.cost)
    for k, groups in [(6, 2), (1, 1), (4, 4)]:
        X, Y = random_array((2, 40, k), complex)
        out = Y[A.rows].copy()
        operator.apply(X[A.rows], out, 2j, [(3, out), (-1, X[A.rows])])
        assert_close(whole(out), 2j * S @ X + 3 * Y - X)
        G = reductions.sum(operator.apply_inner(X[A.rows], out, groups))
        assert_close(whole(out), S @ X)
        assert_close(G, [V.conj().T @ S @ V for V in np.hsplit(X, groups)])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("reaching_back", [[], [2, 5, 6, 11], range(1, 13)])
def test_the_recurrence_in_sweeps(layout, reaching_back, monkeypatch):
    monkeypatch.setattr("krylovqr._mpi.halo._THINNEST_LAYER", 1)
    S = gallery.convection_diffusion((5, 200))
    A, backend = spread(S, layout), host_backend()
    operator = A._linear_map().bind(backend, S.dtype, reductions_for(world()))
    coefficients = np.zeros((13, 3))
    coefficients[:, :2] = random_array((13, 2)) / [4, 1]
    coefficients[reaching_back, 2] = 0.3
    expected = [np.zeros((1000, 2)), random_array((1000, 2))]
    for alpha, beta, gamma in coefficients:
        expected.append(alpha * S @ expected[-1] + beta * expected[-1] + gamma * expected[-2])

    K = backend.zeros((14, A.rows.stop - A.rows.start, 2), S.dtype)
    K[0] = expected[1][A.rows]
    operator.recurrence(K, coefficients)
    assert_close(K, np.array(expected[1:])[:, A.rows])
    assert max(world().allgather(len(operator._layers(K[0])))) > 1


def test_whole_blocks_go_to_neighbours_only():
    A = spread(gallery.poisson((7, 24)))
    operator = A._linear_map().bind(host_backend(), A.dtype, reductions_for(world()))
    X, before = np.ones((A.shares[world().rank], 5)), replace(traffic())
    operator.apply(X, np.empty_like(X))
    neighbours = (world().rank > 0) + (world().rank < world().size - 1)
    assert traffic().messages - before.messages == neighbours
    assert traffic().message_bytes - before.message_bytes == neighbours * 7 * 5 * 8
    assert traffic().allreduces == before.allreduces


def peak_bytes(n):
    """Of a solve in which every rank but the first has five rows."""
    stop = n - 5 * (world().size - 1 - world().rank)
    local = tridiagonal(n)[stop - 5 if world().rank else 0 : stop]
    b = np.ones(local.shape[0])
    tracemalloc.start()
    result = krylovqr.sstep_gmres(DistributedMatrix(local, world()), b, restart=4, rtol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    return peak


def test_a_rank_with_few_rows_holds_nothing_of_global_length():
    peak_bytes(1000)  # the first call imports and fills caches
    bytes_per_row = (peak_bytes(101_000) - peak_bytes(1000)) / 100_000
    assert bytes_per_row < 0.5 if world().rank else bytes_per_row > 8


def test_the_users_messages_are_left_alone():
    comm, inbox = world(), np.zeros(1)
    waiting = comm.Irecv(inbox)  # from any rank, with any tag
    A = spread(tridiagonal(20))
    assert_close(whole(A @ np.ones(20)[A.rows]), tridiagonal(20) @ np.ones(20))
    assert not waiting.Test()
    comm.Barrier()
    comm.Send(np.array([7.0]), (comm.rank + 1) % comm.size)
    waiting.Wait()
    assert inbox == 7


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("shape", [(3,), (11, 2), (11, 0)])
def test_scatter_multiply_and_gather(even, shape):
    comm, n = world(), shape[0]
    root = comm.size - 1
    S, X = sp.coo_matrix(random_array((n, n), np.float32)), random_array(shape[::-1], np.float32).T
    shares = None if even else [0] * (comm.size - 1) + [n]
    A = scatter_matrix(S if comm.rank == root else None, comm, root=root, shares=shares)
    local = scatter(X if comm.rank == root else None, comm, root=root, shares=shares)
    assert np.ptp(A.shares) <= 1 if even else A.shares == tuple(shares)
    np.testing.assert_array_equal(local, X[A.rows], strict=True)
    assert local.flags.writeable
    Y = gather(A @ local, comm, root=root)
    if comm.rank == root:
        assert_close(Y, S @ X)
    else:
        assert Y is None


def test_the_transpose_and_the_adjoint():
    S = sp.random_array((30, 30), density=0.2, dtype=np.complex64, rng=0).tocsr()
    A, X = spread(S, "empty"), random_array((30, 2), np.complex64)
    for ours, expected in (A.T, S.T), (A.H, S.T.conj()), (A, S):
        assert (ours.dtype, ours.shares) == (A.dtype, A.shares)
        np.testing.assert_allclose(whole(ours @ X[A.rows]), expected @ X, atol=1e-5)
