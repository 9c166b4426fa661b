"""The preconditioners, against dense formulas, SciPy's solvers and PyAMG."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from problems import DTYPES, random_array, relative_residuals, tridiagonal

import krylovqr
from krylovqr import gallery
from krylovqr._backends import backend_for
from krylovqr._operators import SparseOperator
from krylovqr._space.reductions import Reductions
from krylovqr.distributed import DistributedMatrix
from krylovqr.preconditioners import amg, chebyshev, ilu, jacobi

every_kind = pytest.mark.parametrize("kind", [jacobi, chebyshev, ilu, amg])
dividing_kinds = pytest.mark.parametrize("kind", [jacobi, chebyshev, amg])


def diffusion(m, contrast=0.0, neumann=False):
    """−∇·(c∇u) on an m×m grid, with log c normal, of deviation ``contrast``, on each edge."""
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(m + 1, m)).tocsr()
    step, eye = step[1:-1] if neumann else step, sp.eye_array(m)
    gradient = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)])
    c = np.exp(contrast * random_array(gradient.shape[0]))
    return sp.csr_array(gradient.T @ sp.diags_array(c) @ gradient)


def scaled(A, factors):
    D = sp.diags_array(factors)
    return sp.csr_array(D.conj() @ A @ D)


def badly_scaled(A):
    return scaled(A, 10 ** random_array(A.shape[0]))


def complex_hermitian(A):
    return scaled(A, np.exp(0.3j * random_array(A.shape[0])))


def with_hub(A):
    """One more node, weakly tied to every other."""
    n = A.shape[0]
    tie = sp.csr_array(np.full((n, 1), -1e-3))
    blocks = [[A + 1e-3 * sp.eye_array(n), tie], [tie.T, sp.csr_array([[1e-3 * n]])]]
    return sp.block_array(blocks, format="csr")


def dense(M):
    return M @ np.eye(M.shape[0])


def assert_close(actual, expected, tolerance=1e-11):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected).max(initial=0))


def assert_hermitian_positive_definite(M, A):
    root = np.sqrt(abs(A.diagonal()))
    balanced = root[:, None] * dense(M) * root
    assert_close(balanced, balanced.conj().T)
    assert np.linalg.eigvalsh(balanced)[0] > 0


def cg_steps(A, M, b=None):
    b, steps = random_array(A.shape[0], A.dtype) if b is None else b, []
    x, _ = sla.cg(A, b, M=M, rtol=1e-8, maxiter=2000, callback=steps.append)
    assert relative_residuals(A, x, b) < 2e-8
    return len(steps)


def gmres_steps(A, M, b=None):
    b, steps = random_array(A.shape[0], A.dtype) if b is None else b, []
    options = {"restart": 30, "maxiter": 20, "callback_type": "pr_norm"}
    y, _ = sla.gmres(sla.aslinearoperator(A) @ M, b, rtol=1e-8, callback=steps.append, **options)
    assert relative_residuals(A, M @ y, b) < 2e-8
    return len(steps)


def applied(M, X, device):
    """M·X as the solvers compute it."""
    backend = backend_for(device)
    out = backend.empty(X.shape, X.dtype)
    M._bind(backend, X.dtype, Reductions()).apply(backend.asarray(X), out)
    return backend.to_host(out)


class OneRank(DistributedMatrix):
    """What the preconditioners use of a DistributedMatrix."""

    comm, _location = None, None

    def __init__(self, A):
        self.block, self.shape, self.rows, self.dtype = A, A.shape, slice(0, A.shape[0]), A.dtype

    def _diagonal_block(self):
        return self.block

    def _bind(self, backend, dtype, reductions):
        return SparseOperator(backend, self.block, dtype)


# What each one computes


def test_jacobi_divides_by_the_diagonal(device):
    A, X = random_array((7, 7), complex), random_array((7, 3), complex)
    assert_close(applied(jacobi(A), X, device), X / A.diagonal()[:, None])


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_chebyshev_leaves_the_residual_of_the_chebyshev_polynomial(degree, device):
    A = diffusion(5, contrast=1)
    root = np.sqrt(A.diagonal())
    eigenvalues, V = np.linalg.eigh(A.toarray() / root / root[:, None])
    T = Chebyshev.basis(degree + 1, domain=(0.1, 2))
    p = (1 - T(eigenvalues) / T(0)) / eigenvalues
    M = chebyshev(A, degree, bounds=(0.1, 2))
    assert_close(applied(M, np.eye(25), device), (V * p) @ V.T / root / root[:, None])


def test_ilu_is_scipys_factorization(device):
    A, X = gallery.convection_diffusion((12, 12)), random_array((144, 3))
    options = {"drop_tol": 0.05, "permc_spec": "NATURAL"}
    assert_close(applied(ilu(A, **options), X, device), sla.spilu(A.tocsc(), **options).solve(X))


@pytest.mark.parametrize("sweeps", [1, 2])
def test_amg_cycles_through_a_ready_hierarchy_as_pyamg_does(sweeps, device):
    A, X = gallery.poisson((15, 15)), random_array((225, 3))
    solver = pyamg.ruge_stuben_solver(A)
    M = amg(solver, sweeps=sweeps)

    def relaxation(G):
        def relax(A, x, b):
            for _ in range(sweeps):
                x += G @ (b - A @ x)

        return relax

    ours = M._method.levels
    for level in solver.levels[:-1]:
        level.presmoother = level.postsmoother = relaxation(ours.G.csr)
        ours = ours.coarse
    assert len(solver.levels) > 2
    expected = np.column_stack([solver.aspreconditioner() @ x for x in X.T])
    assert_close(applied(M, X, device), expected)


# The contract with solvers


@every_kind
@pytest.mark.parametrize("stored", DTYPES)
def test_binds_to_any_precision_and_changing_numbers_of_columns(kind, stored, device):
    A = diffusion(15, contrast=0.3)
    A = (complex_hermitian(A) if np.dtype(stored).kind == "c" else A).astype(stored)
    M, backend = kind(A), backend_for(device)
    assert M.dtype == stored
    reference = dense(M)
    for dtype in [t for t in DTYPES if np.can_cast(stored, t, "same_kind")]:
        operator = M._bind(backend, np.dtype(dtype), Reductions())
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
@pytest.mark.parametrize("n", [0, 1, 300])
def test_takes_one_ranks_share_of_any_size(kind, n, device):
    A, X = tridiagonal(300)[:n, :n], random_array((n, 2))
    M = kind(OneRank(A))
    assert (M.shape, M._location) == ((n, n), None)
    assert_close(applied(M, X, device), kind(A) @ X)


# Input


@every_kind
def test_every_format_gives_the_same_operator(kind):
    A, x = gallery.poisson((16, 16)), random_array(256)
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    formats = [A.asformat(name) for name in ("csc", "coo", "dia", "lil", "dok")]
    expected = kind(A) @ x
    for same in (*formats, sp.csr_matrix(A), wide, A.astype(np.int8), A.toarray().tolist()):
        assert_close(kind(same) @ x, expected)


@every_kind
def test_unsorted_duplicates_are_summed_and_left_as_they_are(kind):
    A, x = diffusion(16, contrast=1), random_array(256)
    flipped = A[::-1]
    twice = (np.repeat(flipped.data[::-1] / 2, 2), np.repeat(flipped.indices[::-1], 2))
    untidy = sp.csr_array((*twice, 2 * A.indptr))
    before = copy.deepcopy(vars(untidy))
    assert_close(kind(untidy) @ x, kind(A) @ x)
    np.testing.assert_equal(vars(untidy), before)


@every_kind
@pytest.mark.parametrize("factor", [2.0**-560, 2.0**560, -1])
@pytest.mark.parametrize("peclet", [0, 0.3])
def test_scaling_the_matrix_scales_the_preconditioner(kind, factor, peclet):
    A, x = gallery.convection_diffusion((20, 20), peclet), random_array(400)
    assert_close(factor * (kind(factor * A) @ x), kind(A) @ x)


@every_kind
@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (np.ones((2, 3)), ValueError, "square"),
        (sp.csr_array([[1, np.nan], [0, 1]]), ValueError, "NaN"),
        ("heat.mtx", TypeError, "A must"),
    ],
)
def test_refuses_what_is_not_a_finite_square_matrix(kind, A, error, message):
    with pytest.raises(error, match=message):
        kind(A)


@pytest.mark.parametrize("kind", [jacobi, ilu, amg])
def test_a_matrix_free_operator_is_pointed_to_chebyshev(kind):
    with pytest.raises(TypeError, match="use chebyshev"):
        kind(sla.aslinearoperator(tridiagonal()))


@dividing_kinds
def test_a_zero_diagonal_is_pointed_to_ilu(kind):
    A = np.array([[1.0, 2.0], [3.0, 0.0]])
    with pytest.raises(LinAlgError, match=r"first in row 1\). Use ilu"):
        kind(A)
    assert_close(dense(ilu(A)), np.linalg.inv(A))


@pytest.mark.parametrize("A", [np.ones((3, 3)), np.diag([1.0, 0.0]), np.zeros((2, 2))])
def test_a_singular_factor_says_what_to_do(A):
    with pytest.raises(LinAlgError, match=r"singular.* use "):
        ilu(A)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (chebyshev, "degree", 0),
        (chebyshev, "degree", 2.5),
        (chebyshev, "bounds", (2, 1)),
        (chebyshev, "bounds", 2),
        (ilu, "drop_tol", -1),
        (ilu, "fill_factor", np.nan),
        (amg, "sweeps", 0),
        (amg, "max_levels", 0),
        (amg, "symmetry", "skew"),
        (amg, "strenght", None),
        (amg, "B", np.ones(49)),
        (amg, "B", np.zeros(50)),
        (amg, "B", np.full(50, 1j)),
        (amg, "BH", np.full(50, np.inf)),
    ],
)
def test_a_bad_option_is_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(tridiagonal(), **{name: value})


# Definiteness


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


def test_chebyshev_of_even_degree_is_definite_under_wrong_bounds():
    A = diffusion(8)
    assert_hermitian_positive_definite(chebyshev(A, bounds=(0.01, 0.5)), A)


# Convergence


def test_chebyshev_cuts_the_steps_almost_by_its_degree():
    A = diffusion(40, contrast=1)
    assert cg_steps(A, chebyshev(A, 4)) < cg_steps(A, jacobi(A)) / 4


def test_chebyshev_needs_only_products():
    A = gallery.convection_diffusion((20, 20), 0.2)
    free = sla.LinearOperator(A.shape, A.dot, rmatvec=A.T.dot, dtype=float)
    expected = dense(chebyshev(A))  # the diagonal is constant
    assert_close(dense(chebyshev(free)), expected)
    assert_close(dense(chebyshev(free).H), expected.T)


@pytest.mark.parametrize("peclet", [0.5, 1, 5])
def test_chebyshev_fits_complex_eigenvalues(peclet):
    A = gallery.convection_diffusion((40, 40), peclet)
    assert gmres_steps(A, chebyshev(A)) < gmres_steps(A, jacobi(A)) / 2


def test_chebyshev_refuses_an_indefinite_matrix():
    with pytest.raises(LinAlgError, match="Use ilu"):
        chebyshev(diffusion(10) - 3 * sp.eye_array(100))


@pytest.mark.host
@pytest.mark.parametrize(
    "problem",
    [
        lambda: (gallery.poisson((150, 150)), None),
        lambda: (gallery.poisson((24, 24, 24)), None),
        lambda: (gallery.poisson(5000), None),
        lambda: (diffusion(60, contrast=2), None),
        lambda: (badly_scaled(diffusion(60)), None),
        lambda: (complex_hermitian(diffusion(60)), None),
        lambda: (sp.kronsum(gallery.poisson(60), gallery.poisson(60) / 100, "csr"), None),
        lambda: pyamg.gallery.linear_elasticity((50, 50)),
        lambda: pyamg.gallery.linear_elasticity((50, 50), format="csr"),
    ],
    ids=["2d", "3d", "1d", "rough", "scaled", "complex", "anisotropic", "elastic", "elastic csr"],
)
def test_amg_is_nearly_as_strong_as_pyamg_with_gauss_seidel(problem):
    A, B = problem()
    reference = pyamg.smoothed_aggregation_solver(A.copy(), B).aspreconditioner()
    assert cg_steps(A, amg(A, B)) <= 1.5 * cg_steps(A, reference)


@pytest.mark.parametrize(("peclet", "most"), [(0.05, 12), (0.6, 18), (1, 18), (5, 60)])
@pytest.mark.parametrize("flip_rows", [False, True])
def test_amg_handles_convection(peclet, most, flip_rows):
    A = gallery.convection_diffusion((60, 60), (peclet, peclet / 2))
    if flip_rows:
        A = sp.diags_array(np.sign(random_array(3600))) @ A
    assert gmres_steps(A, amg(A)) <= most


@pytest.mark.parametrize("options", [{}, {"max_coarse": 1}])
@pytest.mark.parametrize("pieces", [1, 400])
def test_amg_solves_a_consistent_singular_system(options, pieces):
    A = sp.block_diag([diffusion(40 if pieces == 1 else 2, 0.5, neumann=True)] * pieces, "csr")
    assert cg_steps(A, amg(A, **options), A @ random_array(1600)) <= 15


def test_amg_inverts_a_small_matrix():
    A = random_array((30, 30), complex)
    assert_close(dense(amg(A)), np.linalg.inv(A))


def test_amg_stays_sparse_when_nothing_coarsens():
    A = sp.diags_array(np.arange(1.0, 100_001))
    assert cg_steps(A, amg(A)) == 1


def test_amg_stays_sparse_beside_a_dense_row():
    A = with_hub(diffusion(100))
    M = amg(A)
    assert M._bind(backend_for(), A.dtype, Reductions()).cost < 8 * A.nnz / A.shape[0]
    assert cg_steps(A, M) < cg_steps(A, jacobi(A)) / 4


# PyAMG's options


@pytest.mark.parametrize(
    "options",
    [
        {"strength": "evolution", "smooth": "energy"},
        {"strength": [("symmetric", {"theta": 0.1}), None], "smooth": ["jacobi", None]},
        {"aggregate": "lloyd", "strength": None},
        {"improve_candidates": (("gauss_seidel", {"iterations": 2}), None), "max_levels": 2},
        {"aggregate": ("predefined", {"AggOp": sp.csr_array(np.eye(100).repeat(4, axis=0))})},
        {"symmetry": "nonsymmetric", "BH": np.arange(1.0, 401), "max_levels": 2},
    ],
)
def test_options_build_the_hierarchy_that_pyamg_builds(options):
    A, x = gallery.poisson((20, 20)) / 8, random_array(400)
    plain = {"strength": "symmetric", "smooth": None, "improve_candidates": None, "max_coarse": 50}
    options = plain | options
    before = repr(options)
    M = amg(A, **options)
    assert repr(options) == before
    np.random.seed(0)  # noqa: NPY002
    solver = pyamg.smoothed_aggregation_solver(A, **copy.deepcopy(options))
    assert_close(M @ x, amg(solver) @ x, 1e-2)  # PyAMG's random estimates differ by a per cent


@pytest.mark.parametrize("options", [{}, {"smooth": "jacobi", "aggregate": "lloyd"}])
def test_amg_repeats_and_leaves_numpys_random_state(options):
    A, x = diffusion(40, contrast=1), random_array(1600)
    results = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        results.append(amg(A, **options) @ x)
        assert np.random.rand() == np.random.RandomState(seed).rand()  # noqa: NPY002
    assert_array_equal(*results)


def test_amg_says_which_options_it_cannot_honour():
    A = diffusion(20)
    with pytest.warns(UserWarning, match="ignores presmoother") as caught:
        amg(A, presmoother="gauss_seidel")
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="already built"):
        amg(pyamg.ruge_stuben_solver(A), max_levels=2)


# On a GPU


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


# In krylovqr's solvers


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
