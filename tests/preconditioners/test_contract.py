"""What every preconditioner promises to SciPy's solvers and to ours."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from packaging.version import Version
from preconditioner_tools import (
    applied,
    assert_close,
    assert_hermitian_positive_definite,
    badly_scaled,
    complex_hermitian,
    dense,
    diffusion,
    dividing_kinds,
    every_kind,
    gmres_steps,
    with_hub,
)
from problems import DTYPES, random_array, relative_residuals, tridiagonal

import krylovqr
from krylovqr import gallery
from krylovqr._backends import backend_for
from krylovqr._space.reductions import Reductions
from krylovqr.preconditioners import amg, chebyshev, ilu, jacobi


def test_jacobi_divides_by_the_diagonal(device):
    A, X = random_array((7, 7), complex), random_array((7, 3), complex)
    assert_close(applied(jacobi(A), X, device), X / A.diagonal()[:, None])


def test_ilu_is_scipys_factorization(device):
    A, X = gallery.convection_diffusion((12, 12)), random_array((144, 3))
    options = {"drop_tol": 0.05, "permc_spec": "NATURAL"}
    assert_close(applied(ilu(A, **options), X, device), sla.spilu(A.tocsc(), **options).solve(X))


@every_kind
@pytest.mark.parametrize("stored", DTYPES)
def test_binds_to_any_precision_and_changing_numbers_of_columns(kind, stored, device):
    A = diffusion(15, contrast=0.3)
    A = (complex_hermitian(A) if np.dtype(stored).kind == "c" else A).astype(stored)
    M, backend = kind(A), backend_for(device)
    assert M.dtype == stored
    reference = dense(M)
    for dtype in [t for t in DTYPES if np.can_cast(stored, t, "same_kind")]:
        operator = M._linear_map().bind(backend, np.dtype(dtype), Reductions())
        assert 1 <= operator.cost < np.inf
        for k, alpha, c in [(3, 1, 0), (1, -2, 0.5), (5, 1, 1)]:
            X, Y = random_array((225, k), dtype), random_array((225, k), dtype, seed=1)
            block, out = backend.asarray(X.copy()), backend.asarray(Y.copy())
            operator.apply(block, out, alpha, [(c, out)] if c else [])
            expected = alpha * reference @ X + c * Y
            assert_close(backend.to_host(out), expected, 500 * np.finfo(dtype).eps)
            assert_array_equal(backend.to_host(block), X)


@every_kind
def test_is_a_scipy_operator(kind):
    M = kind(gallery.convection_diffusion((15, 15)) * (1 + 0.2j))
    assert isinstance(M, sla.LinearOperator)
    reference, X = dense(M), np.arange(225 * 4).reshape(225, 4)
    X.flags.writeable = False
    for block in (X, X[:, 0], X[:, :1], X[:, :0], X[::-1, ::2], np.asfortranarray(X)):
        assert_close(M @ block, reference @ block)
    assert_close(M.H @ X, reference.conj().T @ X)
    assert_close(M.H.H @ X, reference @ X)


@every_kind
@pytest.mark.parametrize("solve", [sla.gmres, sla.bicgstab, sla.bicg, sla.lgmres])
def test_works_in_scipys_solvers(kind, solve):
    A, b = gallery.convection_diffusion((16, 16), 0.2), random_array(256)
    x, info = solve(A, b, M=kind(A), rtol=1e-9)
    assert info == 0
    assert relative_residuals(A, x, b) < 1e-8


@every_kind
def test_threads_share_one_preconditioner(kind):
    A, blocks = diffusion(40), [random_array((1600, 1 + i % 3), seed=i) for i in range(24)]
    M, alone = kind(A), kind(A)
    with ThreadPoolExecutor(4) as pool:
        for X, result in zip(blocks, pool.map(M.matmat, blocks), strict=True):
            assert_close(result, alone @ X)


@dividing_kinds
def test_can_be_sent_to_another_process_after_use(kind):
    M, x = kind(diffusion(20)), random_array(400)
    expected = M @ x
    assert_array_equal(pickle.loads(pickle.dumps(M)) @ x, expected)


@every_kind
@pytest.mark.parametrize("n", [0, 1])
def test_takes_the_smallest_matrices(kind, n, device):
    """A rank's share may be as small."""
    A, X = tridiagonal(300)[:n, :n], random_array((n, 2))
    assert_close(applied(kind(A), X, device), kind(A) @ X)


@dividing_kinds
@pytest.mark.parametrize(
    "A",
    [
        badly_scaled(diffusion(18, contrast=2)),
        complex_hermitian(diffusion(18)),
        gallery.elasticity((5, 5, 5), 0.49).tobsr((3, 3)),
        diffusion(18, neumann=True),
        sp.block_diag([diffusion(2, contrast=1, neumann=True)] * 60, format="csr"),
        with_hub(diffusion(18)),
    ],
    ids=["badly scaled", "complex", "elasticity", "singular", "singular pieces", "hub"],
)
def test_is_hermitian_positive_definite(kind, A):
    assert_hermitian_positive_definite(kind(A), A)


@settings(max_examples=30)
@given(st.integers(1, 60), st.floats(0.02, 1), st.integers(1, 5), st.booleans(), st.integers(0, 99))
def test_random_definite_matrices_get_definite_preconditioners(n, density, degree, real, seed):
    dtype = float if real else complex
    C = sp.random_array((n, n), density=density, dtype=dtype, rng=seed)
    A = badly_scaled(C.conj().T @ C + 1e-3 * sp.eye_array(n))
    for M in (chebyshev(A, degree), amg(A, max_coarse=degree)):
        assert_hermitian_positive_definite(M, A)
        assert np.linalg.eigvals(dense(M) @ A).real.max() < 2


@every_kind
@pytest.mark.parametrize("sparse", [True, False])
def test_a_device_matrix_gives_a_device_operator(kind, sparse, cupy):
    import cupyx.scipy.sparse.linalg

    A, X = gallery.convection_diffusion((15, 15), 0.2), random_array((225, 3), complex)
    M = kind(cupyx.scipy.sparse.csr_matrix(A) if sparse else cupy.asarray(A.toarray()))
    assert isinstance(M, cupyx.scipy.sparse.linalg.LinearOperator)
    expected = kind(A) @ X
    assert_close((M @ cupy.asarray(X)).get(), expected)
    assert_close((M @ cupy.asarray(X[:, 0])).get(), expected[:, 0])
    with pytest.raises(TypeError, match="on the host"):
        M.matmat(X)


@dividing_kinds
def test_an_application_neither_waits_for_the_device_nor_uploads(kind, emulated_cupy, mock_gpu):
    import cupyx.scipy.sparse

    M = kind(cupyx.scipy.sparse.csr_matrix(diffusion(40)))
    X = emulated_cupy.asarray(random_array((1600, 2)))
    with mock_gpu.traffic() as traffic:
        M @ X
    assert traffic.launches
    assert (traffic.waits, traffic.uploads) == (0, [])


@every_kind
@pytest.mark.parametrize("solver", ["block_cg", "block_gmres"])
def test_works_in_our_solvers(kind, solver, device):
    A, B, solve = diffusion(15, contrast=0.5), random_array((225, 3)), getattr(krylovqr, solver)
    if (kind, solver) == (ilu, "block_cg"):
        with pytest.raises(ValueError, match="GMRES"):
            solve(A, B, M=kind(A), device=device)
    else:
        X, info = solve(A, B, M=kind(A), rtol=1e-8, device=device)
        assert info == 0
        assert relative_residuals(A, X, B).max() <= 1e-8


@pytest.mark.host
@pytest.mark.parametrize(
    ("name", "kind", "most"), [("sherman5", ilu, 10), ("memplus", amg, 30), ("orsreg_1", amg, 30)]
)
def test_public_unsymmetric_matrices(public_matrices, name, kind, most):
    from krylovqr.io import read_matrix

    A = read_matrix(public_matrices / f"{name}.mtx.gz")
    assert gmres_steps(A, kind(A)) <= most


@dividing_kinds
def test_a_stack_of_blocks_is_taken_block_by_block(kind):
    """SciPy's public methods let one through from 1.18 on."""
    M, X = kind(diffusion(3, contrast=1)), random_array((2, 9, 9, 9))
    product = M.matmat if Version(scipy.__version__) >= Version("1.18") else M._matmat
    assert_close(product(X), dense(M) @ X)
    assert_close(M._matvec(X)[..., 0], X @ dense(M).T)
