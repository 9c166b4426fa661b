"""CuPy's types in and out of every public function: on the mock GPU, or under --device cuda."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from problems import DTYPES, assert_solved, random_array, tridiagonal

import krylovqr
from krylovqr import preconditioners
from krylovqr._orth.named import METHODS, SAFE_METHODS

#: The shape of each solver's B, after its rows.
SOLVERS = dict.fromkeys(["block_gmres", "block_cg", "block_minres"], (3,))
SOLVERS |= dict.fromkeys(["sstep_gmres", "gmres", "cg"], ())
FORMATS = [
    f"{name}_{kind}" for name in ("csr", "csc", "coo", "dia") for kind in ("matrix", "array")
]
OTHER_KINDS = ["dense", "column-major", "matvec", "matmat", "aslinearoperator", "object"]
N = 40

each_dtype = pytest.mark.parametrize("dtype", DTYPES)
each_solver = pytest.mark.parametrize("name", SOLVERS)


@pytest.fixture
def sparse(cupy):
    import cupyx.scipy.sparse.linalg

    return cupyx.scipy.sparse


def hermitian(dtype, n=N):
    """Definite, and not symmetric if it is complex."""
    A = tridiagonal(n, dtype)
    if np.dtype(dtype).kind == "c":
        A = A + 0.5j * (scipy.sparse.eye_array(n, k=1) - scipy.sparse.eye_array(n, k=-1))
    return scipy.sparse.csr_array(A, dtype=dtype)


def on_device(A, kind):
    cupy, sparse = sys.modules["cupy"], sys.modules["cupyx.scipy.sparse"]
    if kind in FORMATS:  # CuPy has sparse arrays from 14.2 on
        build = getattr(sparse, kind, None) or getattr(sparse, f"{kind[:3]}_matrix")
        return build(A.asformat(kind[:3]))
    if kind in ("dense", "column-major"):
        return cupy.asarray(A.toarray("C" if kind == "dense" else "F"))
    A = sparse.csr_matrix(A)
    if kind == "aslinearoperator":
        return sparse.linalg.aslinearoperator(A)
    if kind == "object":
        return SimpleNamespace(shape=A.shape, matvec=A.dot)
    matmat = A.dot if kind == "matmat" else None
    return sparse.linalg.LinearOperator(A.shape, A.dot, matmat=matmat, dtype=A.dtype)


def assert_solved_on_device(A, result, B, rtol=1e-5):
    X, info = result
    assert isinstance(X, sys.modules["cupy"].ndarray)
    assert X.dtype == np.result_type(A.dtype, B.dtype)
    assert_solved(A, (X.get(), info), B, rtol)


@each_dtype
@each_solver
def test_every_kind_of_matrix(cupy, sparse, name, dtype):
    A, B = hermitian(dtype), random_array((N, *SOLVERS[name]), dtype)
    for kind in FORMATS + OTHER_KINDS:
        result = getattr(krylovqr, name)(on_device(A, kind), cupy.asarray(B), rtol=1e-3)
        assert_solved_on_device(A, result, B, 1e-3)


@each_solver
@pytest.mark.parametrize("kind", ["coo_matrix", "dense", "matvec"])
def test_a_users_preconditioner_and_first_guess(cupy, sparse, name, kind):
    A, B = hermitian(np.complex128), random_array((N, *SOLVERS[name]))
    M = on_device(scipy.sparse.csr_array(np.linalg.inv(A.toarray())), kind)
    x0 = cupy.asarray(np.asfortranarray(B))
    solve = getattr(krylovqr, name)
    result = solve(sparse.csr_matrix(A), cupy.asarray(B), x0, M=M, maxiter=2)
    assert_solved_on_device(A, result, B)
    np.testing.assert_array_equal(x0.get(), B)


def test_an_operator_of_cupys_is_applied_to_blocks_if_all_its_parts_take_them(cupy, sparse):
    """krylovqr subclasses CuPy's LinearOperator, and looks into its private parts."""
    S, B = tridiagonal(30), random_array((30, 3))
    A, shapes, LinearOperator = sparse.csr_matrix(S), set(), sparse.linalg.LinearOperator

    def product(X):
        shapes.add(X.shape)
        return A @ X

    by_columns = LinearOperator(S.shape, product, dtype=float)
    by_blocks = LinearOperator(S.shape, product, matmat=product, dtype=float)
    M = preconditioners.jacobi(A)
    assert isinstance(M, LinearOperator)
    np.testing.assert_allclose((M.H @ cupy.asarray(B)).get(), B / 4)
    for operator, expected in [
        (by_columns, {(30,)}),
        (by_blocks, {(30, 3)}),
        (0.5 * (by_blocks + by_blocks), {(30, 3)}),
        (0.5 * (by_blocks + by_columns), {(30,)}),
        (sparse.linalg.aslinearoperator(A), set()),
    ]:
        shapes.clear()
        assert_solved_on_device(S, krylovqr.block_cg(operator, cupy.asarray(B), M=M), B)
        assert shapes == expected


@each_dtype
@pytest.mark.parametrize("build", [name for name in preconditioners.__all__ if name != "schur"])
def test_our_preconditioners(cupy, sparse, build, dtype):
    A, B = hermitian(dtype, 230), random_array((230, 2), dtype)
    expected = getattr(preconditioners, build)(A) @ B
    kinds = ["csc_array", "coo_matrix", "dia_matrix", "dense", "csr_matrix"]
    for kind in kinds:
        M = getattr(preconditioners, build)(on_device(A, kind))
        np.testing.assert_allclose((M @ cupy.asarray(B)).get(), expected, atol=1e-5, strict=True)
    for name in ["block_gmres", "gmres"] + ["block_cg", "cg"] * (build != "ilu"):
        b = B if SOLVERS[name] else B[:, 0]
        result = getattr(krylovqr, name)(sparse.csr_matrix(A), cupy.asarray(b), M=M)
        assert_solved_on_device(A, result, b)


@each_dtype
def test_chebyshev_of_a_device_operator(cupy, sparse, dtype):
    A, B = hermitian(dtype), random_array((N, 2), dtype)
    operator = on_device(A, "matmat")
    result = krylovqr.block_cg(operator, cupy.asarray(B), M=preconditioners.chebyshev(operator))
    assert_solved_on_device(A, result, B)
    assert result.iterations <= 3


@each_dtype
@pytest.mark.parametrize("name", ["block_gmres", "sstep_gmres", "block_cg"])
def test_host_input_goes_over_and_back(cupy, name, dtype):
    A, B = hermitian(dtype), random_array((N, *SOLVERS[name]), dtype)
    for matrix in A.tolil(), A.toarray(), scipy.sparse.linalg.aslinearoperator(A):
        M = preconditioners.jacobi(A)
        result = getattr(krylovqr, name)(matrix, B, B / 4, M=M, device="cuda")
        assert (type(result.x), result.x.dtype) == (np.ndarray, dtype)
        assert_solved(A, result, B, 1e-5)


def test_with_device_cuda_the_answer_lives_where_b_does(cupy, sparse):
    A, B = hermitian(float), random_array((N, 2))
    assert_solved_on_device(A, krylovqr.block_cg(A, cupy.asarray(B), device="cuda"), B)
    assert_solved(A, krylovqr.block_cg(sparse.csr_matrix(A), B, device="cuda"), B, 1e-5)


@pytest.mark.parametrize("kind", ["csr_matrix", "dense"])
@pytest.mark.parametrize("types", ["fd", "df", "fF", "dF", "Fd", "dl"])
def test_mixed_types_are_promoted(cupy, sparse, kind, types):
    A, B = hermitian(types[0]), 9 * random_array((N, 2), types[1])
    assert_solved_on_device(A, krylovqr.block_gmres(on_device(A, kind), cupy.asarray(B)), B)


def test_right_hand_sides_in_any_layout(cupy, sparse):
    A, wide = hermitian(float), random_array((2 * N, 6))
    for view in (lambda W: W[::-2, 1::2], lambda W: W[:N, 4], lambda W: W.T.copy().T[:N]):
        result = krylovqr.block_gmres(sparse.csr_matrix(A), view(cupy.asarray(wide)))
        assert_solved_on_device(A, result, view(wide))
    B = scipy.sparse.eye_array(N, 3, format="csc")
    result = krylovqr.block_cg(sparse.csr_matrix(A), sparse.csc_matrix(B))
    assert_solved_on_device(A, result, B.toarray())


@each_solver
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_an_unsorted_matrix_with_duplicates_is_left_as_it_is(cupy, sparse, name, index):
    """CuPy's own product would sum the duplicates in place."""
    A, B = hermitian(float), random_array((N, *SOLVERS[name]))
    order = np.concatenate([np.tile(np.arange(*A.indptr[i : i + 2])[::-1], 2) for i in range(N)])
    parts = A.data[order] / 2, A.indices[order].astype(index), 2 * A.indptr.astype(index)
    messy, b = sparse.csr_matrix(tuple(map(cupy.asarray, parts)), shape=A.shape), cupy.asarray(B)
    result = getattr(krylovqr, name)(messy, b, M=preconditioners.chebyshev(messy))
    assert_solved_on_device(A, result, B)
    for now, before in zip((messy.data, messy.indices, messy.indptr, b), (*parts, B), strict=True):
        np.testing.assert_array_equal(now.get(), before)


@pytest.mark.parametrize("name", ["gmres", "cg"])
def test_the_drop_ins_hand_device_arrays_to_callbacks(cupy, sparse, name):
    A, b, seen = hermitian(float), random_array(N), []
    options = {"callback_type": "x", "restart": 4} if name == "gmres" else {}
    solve = getattr(krylovqr, name)
    x, _ = solve(sparse.csr_matrix(A), cupy.asarray(b), "Mb", callback=seen.append, **options)
    assert len(seen) > 1
    np.testing.assert_allclose(seen[-1].get(), x.get())


@each_dtype
@pytest.mark.parametrize("method", METHODS)
def test_qr_agrees_with_the_cpu(cupy, method, dtype):
    V = random_array((300, 5), dtype)
    for order, overwrite in ("C", False), ("F", False), ("C", True), ("F", True):
        given = cupy.asarray(np.array(V, order=order))
        factors = krylovqr.qr(given, method, overwrite=overwrite)
        for actual, expected in zip(factors, krylovqr.qr(V, method), strict=True):
            tolerance = 100 * np.finfo(dtype).eps * abs(expected).max()
            np.testing.assert_allclose(actual.get(), expected, atol=tolerance, strict=True)
        assert (factors[0].data.ptr == given.data.ptr) == overwrite
        assert overwrite or np.array_equal(given.get(), V)


class GramSchmidt:
    """A user's orthogonalizer, written against ``context.xp``."""

    def factor(self, V, context):
        assert isinstance(V, context.xp.ndarray)
        R = context.xp.zeros((V.shape[1],) * 2, V.dtype)
        for j in range(V.shape[1]):
            for _ in range(2):
                h = context.allreduce(V[:, :j].conj().T @ V[:, j])
                V[:, j] -= V[:, :j] @ h
                R[:j, j] += h
            R[j, j] = context.xp.sqrt(context.allreduce(V[:, j].conj() @ V[:, j]).real)
            V[:, j] /= R[j, j]
        return V, R.get()


@each_dtype
@pytest.mark.parametrize("orth", [*SAFE_METHODS, GramSchmidt()], ids=[*SAFE_METHODS, "user's"])
def test_every_orthogonalizer(cupy, sparse, orth, dtype):
    A, B = hermitian(dtype), random_array((N, 4), dtype)
    for solve in krylovqr.block_gmres, krylovqr.block_cg:
        result = solve(sparse.csr_matrix(A), cupy.asarray(B), orth=orth, block_size=2)
        assert_solved_on_device(A, result, B)
    Q, R = (factor.get() for factor in krylovqr.qr(cupy.asarray(B), orth))
    np.testing.assert_allclose(Q @ R, B, atol=1e-5)
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(4), atol=1e-5)


def test_a_stream_of_the_users(cupy, sparse):
    A, B = hermitian(float), random_array((N, 2))
    with cupy.cuda.Stream(non_blocking=True):
        on_gpu = sparse.csr_matrix(A)
        result = krylovqr.block_gmres(on_gpu, cupy.asarray(B), M=preconditioners.jacobi(on_gpu))
        assert_solved_on_device(A, result, B)
