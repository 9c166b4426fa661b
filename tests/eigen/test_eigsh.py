"""`block_eigsh` against LAPACK, on the device that --device names."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from eigen.pencils import HARD, assert_eigenpairs, dense, free_membrane, uneven_masses
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, poisson, public_matrix, random_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

import krylovqr
from krylovqr import gallery, preconditioners


@pytest.fixture(scope="session")
def solve(device):
    return lambda *arguments, **options: krylovqr.block_eigsh(*arguments, device=device, **options)


@pytest.mark.parametrize("preconditioner", ["auto", "amg"])
@pytest.mark.parametrize("name", HARD)
def test_hard_pencils(solve, name, preconditioner):
    A, mass = HARD[name]()
    pairs = solve(A, 9, mass, preconditioner=preconditioner)
    assert_eigenpairs(pairs, A, 9, mass)
    assert pairs.iterations <= 40


@pytest.mark.parametrize("name", ["repeated values", "free membrane", "uneven masses", "spin ring"])
def test_the_largest(solve, name):
    A, mass = HARD[name]()
    assert_eigenpairs(solve(A, 3, mass, largest=True), A, 3, mass, largest=True)


@pytest.mark.parametrize("name", ["free membrane", "uneven masses", "potential well"])
def test_operators(solve, name):
    A, mass = HARD[name]()
    hidden = None if mass is None else aslinearoperator(mass)
    for operator in A, aslinearoperator(A):
        assert_eigenpairs(solve(operator, 4, hidden), A, 4, mass)


@settings(max_examples=25)
@given(
    n=st.integers(1, 90),
    k=st.integers(1, 12),
    dtype=st.sampled_from(DTYPES),
    levels=st.sampled_from([2, 10, 1000]),
    has_mass=st.booleans(),
    largest=st.booleans(),
    form=st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
    seed=st.integers(0, 99),
)
def test_random_spectra_with_repeats(solve, n, k, dtype, levels, has_mass, largest, form, seed):
    rng, k = np.random.default_rng(seed), min(k, n)
    V = np.linalg.qr(random_array((n, n), dtype, seed))[0] * rng.uniform(1, 1 + has_mass, n)
    A, M = (V * d @ V.conj().T for d in (rng.integers(levels, size=n) - levels // 3 + 0.5, 1))
    A, M = (((H + H.conj().T) / 2).astype(dtype) for H in (A, M))
    pairs = solve(form(A), k, form(M) if has_mass else None, largest=largest, rng=seed)
    assert pairs.vectors.dtype == dtype
    assert_eigenpairs(pairs, A, k, M if has_mass else None, largest)


@pytest.mark.parametrize("k", [1, 5, 6])
def test_k_up_to_n(solve, k):
    A, mass = gallery.poisson(6), sp.diags_array(np.arange(1.0, 7))
    assert_eigenpairs(solve(A, k, mass), A, k, mass, rtol=1e-13)


@pytest.mark.parametrize("preconditioner", ["lu", "amg", None])
def test_values_that_are_all_zero(solve, preconditioner):
    A, _ = HARD["disconnected graph"]()
    values, X = solve(A, 3, preconditioner=preconditioner)
    assert abs(values).max() <= 1e-14
    assert abs(A @ X).max() <= 1e-12
    np.testing.assert_allclose(X.T @ X, np.eye(3), atol=1e-13)


@pytest.mark.parametrize("preconditioner", ["lu", "amg"])
@pytest.mark.parametrize("stiffness", [1e4, 2e11])
def test_more_copies_than_the_block_holds(solve, preconditioner, stiffness):
    """Rows of the identity hold a boundary, and give the eigenvalue 1 sixty times."""
    free = sp.diags_array(1.0 * (np.arange(400) >= 60))
    A = stiffness * (free @ poisson(20) @ free - free / stiffness) + sp.eye_array(400)
    pairs = solve(A, 5, preconditioner=preconditioner, maxiter=20)
    assert_eigenpairs(pairs, A, 5)
    np.testing.assert_allclose(pairs.values, 1, rtol=1e-10)


def test_more_components_than_the_block_holds(solve):
    edges = np.random.default_rng(0).integers(2000, size=(2, 3000))
    W = sp.csr_array((np.ones(3000), edges), (2000, 2000))
    A = sp.diags_array((W + W.T).sum(axis=1)) - W - W.T
    values, X = solve(A, 6, preconditioner="amg", maxiter=30)
    assert abs(values).max() <= 1e-14
    assert abs(A @ X).max() <= 1e-8


def test_a_cut_through_a_cluster_widens_the_block(solve):
    spectrum = np.concatenate([[0.5], 1 + 1e-4 * np.arange(10), np.linspace(2, 50, 300)])
    pairs = solve(aslinearoperator(sp.diags_array(spectrum)), 2, maxiter=150)
    np.testing.assert_allclose(pairs.values, spectrum[:2], rtol=1e-8)


@pytest.mark.parametrize("rtol", [1e-3, 1e-11, 0])
def test_rtol(solve, rtol):
    A = poisson(14, complex)
    assert_eigenpairs(solve(A, 5, rtol=rtol), A, 5, rtol=rtol)


def test_extreme_units_and_penalties(solve):
    A, mass = uneven_masses()
    values, X = solve(1e-150 * A, 3, 1e100 * mass)
    assert_eigenpairs((1e250 * values, 1e50 * X), A, 3, mass)
    for size in 3, 14:  # LAPACK takes the first
        A = poisson(size)
        values, _ = solve(A + sp.diags_array(1e30 * (np.arange(size**2) < size)), 3)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(dense(A)[size:, size:])[:3])


@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_guesses_save_steps_and_hide_nothing(solve, preconditioner):
    A, mass = uneven_masses()
    cold = solve(A, 5, mass, rtol=1e-12)
    for X0 in cold.vectors[:, 1:], np.ones((256, 4)), np.zeros(256):
        assert_eigenpairs(solve(A, 4, mass, X0=X0, preconditioner=preconditioner), A, 4, mass)
    warm = solve(A, 4, mass, X0=cold.vectors, preconditioner=preconditioner, maxiter=1)
    assert_eigenpairs(warm, A, 4, mass)


def test_preconditioners_save_steps(solve):
    A = poisson(24)
    plain = solve(A, 3, preconditioner=None)
    for T in preconditioners.amg(A), "chebyshev", "ilu":
        pairs = solve(A, 3, preconditioner=T)
        np.testing.assert_allclose(pairs.values, plain.values, rtol=1e-9)
        assert pairs.iterations < plain.iterations / 2


@pytest.mark.host
def test_a_slow_preconditioner_gives_way_to_factors(monkeypatch):
    from krylovqr._automatic.methods import Jacobi
    from krylovqr._eigen import preconditioning

    monkeypatch.setattr(preconditioning, "_first_method", lambda *_: Jacobi())
    pairs = krylovqr.block_eigsh(gallery.poisson(2000), 2)
    np.testing.assert_allclose(pairs.values, 4 * np.sin(np.pi * np.array([1, 2]) / 4002) ** 2)
    assert pairs.preconditioner.startswith("lu")
    assert pairs.iterations < 30


@pytest.mark.parametrize("orth", ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"])
def test_every_orthogonalizer_survives_a_nearly_dependent_basis(solve, orth):
    A, mass = free_membrane()
    assert_eigenpairs(solve(A, 4, mass, orth=orth), A, 4, mass)


@pytest.mark.host
@pytest.mark.parametrize("name", ["nos3"])
def test_stiff_public_matrices(public_matrices, name):
    A = public_matrix(public_matrices, name)
    values, X = krylovqr.block_eigsh(A, 50)
    assert np.linalg.norm(A @ X - X * values, axis=0).max() <= 1.01e-6 * values[-1]
    np.testing.assert_allclose(X.T @ X, np.eye(50), atol=1e-12)
    expected = np.linalg.eigvalsh(A.toarray())[:50]
    np.testing.assert_allclose(values, expected, atol=1e-7 * values[-1])


def test_failure_keeps_the_pairs(solve, capsys):
    A = poisson(16)
    with pytest.raises(krylovqr.ConvergenceError, match="maxiter after 2 steps") as caught:
        solve(A, 3, preconditioner=None, maxiter=2, progress=True)
    values, X = pairs = pickle.loads(pickle.dumps(caught.value)).result
    np.testing.assert_allclose(pairs.residual_norms, np.linalg.norm(A @ X - X * values, axis=0))
    assert (values > eigsh(A, 3, sigma=0)[0]).all()
    assert "%|" in capsys.readouterr().err


A = poisson(12)
ONES = np.ones(144)
WAVY = sp.diags_array([0.6, 1.0, 0.6], offsets=[-1, 0, 1], shape=A.shape)  # smooth x pass
BARELY = A - 1.0001 * (4 - 4 * np.cos(np.pi / 13)) * sp.eye_array(144)


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "words"),
    [
        ((sp.triu(A), 2), {}, ValueError, "A is not symmetric"),
        ((1j * A, 2), {}, ValueError, "A is not symmetric, or Hermitian"),
        ((aslinearoperator(sp.triu(A)), 2), {}, ValueError, "A is not symmetric"),
        ((LinearOperator(A.shape, lambda x: np.nan * x, dtype=float), 2), {}, ValueError, "NaN"),
        ((A[:5], 2), {}, ValueError, "A must be square"),
        ((A, 0), {}, ValueError, "k must be"),
        ((A, 145), {}, ValueError, "only 144 eigenvalues"),
        ((A, 2, sp.triu(A)), {}, ValueError, "mass is not symmetric"),
        ((A, 2, np.eye(3)), {}, ValueError, "mass has shape"),
        ((A, 2, sp.diags_array(np.arange(144.0))), {}, ValueError, "definite.* 0 in row 0"),
        ((A, 2, WAVY), {}, ValueError, "mass must be positive definite"),
        ((A, 2, aslinearoperator(WAVY)), {}, ValueError, "mass must be positive definite"),
        ((A, 2, BARELY), {}, ValueError, "mass must be positive definite"),
        ((A, 2), {"M": A}, TypeError, "mass= or preconditioner="),
        ((A, 2), {"sigma": 0}, TypeError, "sigma"),
        ((A, 2), {"X0": ONES[1:]}, ValueError, "X0 must have shape"),
        ((A, 2), {"X0": np.nan * ONES}, ValueError, "X0 contains NaN"),
        ((A, 2), {"preconditioner": "best"}, ValueError, "preconditioner must be one of"),
        ((aslinearoperator(A), 2), {"preconditioner": "amg"}, TypeError, "needs the entries"),
    ],
)
def test_bad_input_is_named(solve, arguments, options, kind, words):
    with pytest.raises(kind, match=words):
        solve(*arguments, **options)
