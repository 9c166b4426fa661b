"""`lstsq` against LAPACK, on the device that --device names."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, random_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import krylovqr
from krylovqr import gallery
from krylovqr._least_squares import dense


@pytest.fixture(scope="session")
def lstsq(device):
    return lambda A, B, **options: krylovqr.lstsq(A, B, device=device, **options)


def reference(A, B, damp=0.0, rcond=1e-13):
    """By the SVD, in double precision."""
    U, sigma, VH = np.linalg.svd(A.astype(complex), full_matrices=False)
    kept = sigma > rcond * sigma[0]
    return (VH[kept].conj().T * (sigma[kept] / (sigma[kept] ** 2 + damp**2))) @ (U.conj().T @ B)[
        kept
    ]


def error(X, exact):
    return np.linalg.norm(X - exact) / (np.linalg.norm(exact) or 1)


def sparse_matrix(m, n, dtype=np.float64):
    values = random_array((m, n), dtype) * (random_array((m, n), seed=1) > 1)
    return sp.csr_array(values + 3 * np.eye(m, n), dtype=dtype)


@settings(max_examples=50)
@given(
    m=st.integers(1, 120),
    n=st.integers(1, 40),
    rank=st.integers(0, 40),
    k=st.integers(1, 3),
    dtype=st.sampled_from(DTYPES),
    damp=st.sampled_from([0, 0, 0.5]),
    form=st.sampled_from([np.asarray, np.asfortranarray, sp.csr_array, aslinearoperator]),
    seed=st.integers(0, 99),
)
def test_any_shape_and_rank_gives_the_least_norm(lstsq, m, n, rank, k, dtype, damp, form, seed):
    rank, eps = min(rank, m, n), np.finfo(dtype).eps
    U, V = (np.linalg.qr(random_array((size, rank), dtype, seed + size))[0] for size in (m, n))
    A = (U * np.linspace(1, 3, rank) @ V.conj().T).astype(dtype)
    B = random_array((m, k), dtype, seed + 200)
    X = lstsq(form(A), B, damp=damp)
    tolerance = 300 * eps if isinstance(form(A), np.ndarray) else 30 * eps**0.5
    assert X.dtype == dtype
    assert error(X, reference(A, B, damp, rcond=1e-3)) <= tolerance


@pytest.mark.parametrize("misfit", [0, 1e-6])
@pytest.mark.parametrize("exponent", [0, 4, 8, 10, 12])
def test_dense_errors_are_near_lapacks(lstsq, monkeypatch, exponent, misfit):
    monkeypatch.setattr(dense, "BAND_BYTES", 1)
    A, exact = gallery.panel(3001, 8, 10.0**exponent), random_array((8, 3), seed=1)
    noise = random_array((3001, 3), seed=2)
    Q = np.linalg.qr(A)[0]
    B = A @ exact + misfit * (noise - Q @ (Q.T @ noise))
    lapacks = scipy.linalg.lstsq(A, B, lapack_driver="gelsy")[0]
    assert error(lstsq(A, B), exact) <= 100 * error(lapacks, exact)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("orth", ["rand_cholqr", "hhqr", "auto"])
def test_collinear_and_zero_columns(lstsq, dtype, orth):
    groups = np.eye(3)[np.arange(900) % 3]  # they add up to the intercept
    x = random_array((900, 1), dtype)
    A = np.hstack([np.ones((900, 1)), groups, 0 * x, x, 2 * x]).astype(dtype)
    b = random_array(900, dtype, seed=1)
    X = lstsq(A, b, orth=orth)
    assert error(X, reference(A, b)) <= 300 * np.finfo(dtype).eps
    assert X[4] == 0


def test_a_column_that_is_zero_in_some_bands(lstsq, monkeypatch):
    monkeypatch.setattr(dense, "BAND_BYTES", 1)
    A, b = np.eye(4).repeat(500, axis=0), random_array(2000)
    np.testing.assert_allclose(lstsq(A, b), b.reshape(4, 500).mean(axis=1), rtol=1e-12)


def test_rcond_cuts_the_unscaled_singular_values(lstsq):
    A, b = random_array((200, 3)) * [1, 1e-6, 1e-20], random_array(200, seed=1)
    assert error(lstsq(A, b), reference(A, b)) <= 1e-8
    assert error(lstsq(A, b, rcond=1e-3), reference(A, b, rcond=1e-3)) <= 1e-12
    whole = reference(A * [1, 1e6, 1e20], b) * [1, 1e6, 1e20]
    np.testing.assert_allclose(lstsq(A, b, rcond=0), whole, rtol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(60, 5), (5, 60), (8, 8)])
@pytest.mark.parametrize(("dtype", "scale"), [("d", 1e200), ("d", 1e-200), ("f", 1e25)])
def test_extreme_scales(lstsq, form, shape, dtype, scale):
    A, b = sparse_matrix(*shape, dtype).toarray(), random_array(shape[0], dtype)
    X = lstsq(form(A * scale), b * scale)
    assert error(X, reference(A, b)) <= 30 * np.finfo(dtype).eps ** 0.5


def test_a_users_orthogonalizer_is_used_and_a_weak_one_refuses(lstsq):
    class Counting(krylovqr.RandCholQR):
        calls = 0

        def factor(self, V, context):
            self.calls += 1
            return super().factor(V, context)

    A, orth = gallery.panel(300, 6, 1e10), Counting()
    assert error(lstsq(A, A.sum(axis=1), orth=orth), np.ones(6)) <= 1e-5
    assert orth.calls == 1
    with pytest.raises(krylovqr.OrthogonalizationError, match="rand_cholqr"):
        lstsq(A, A[:, 0], orth="cholqr2")


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("rtol", [1e-3, 1e-12])
def test_lsmr_meets_rtol_in_every_column(lstsq, rtol, damp):
    A, B = sparse_matrix(90, 40), random_array((90, 4)) * [1, 1e-30, 0, 1e30]
    X = lstsq(A, B, rtol=rtol, damp=damp)
    gradients = np.linalg.norm(A.T @ (B - A @ X) - damp**2 * X, axis=0)
    assert (gradients <= 1.01 * rtol * np.linalg.norm(A.T @ B, axis=0)).all()


def test_a_b_that_is_orthogonal_to_the_range_gives_zero(lstsq):
    A, b = sparse_matrix(50, 10), random_array(50)
    for _ in range(2):
        b -= A @ reference(A.toarray(), b).real
    assert abs(lstsq(A, b)).max() <= 1e-14


@pytest.mark.parametrize(
    ("options", "status"),
    [({"maxiter": 2}, "MAX_ITERATIONS"), ({"rtol": 1e-20}, "PRECISION_LIMIT")],
)
def test_failure_keeps_the_best_x(lstsq, options, status):
    A, b = sparse_matrix(60, 20), random_array(60)
    with pytest.raises(krylovqr.ConvergenceError, match="LSMR reached") as caught:
        lstsq(A, b, **options)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.status.name == status
    gradient = np.linalg.norm(A.T @ (b - A @ result.x))
    assert gradient < np.linalg.norm(A.T @ b) / 2
    np.testing.assert_allclose(result.residual_norms, gradient, atol=1e-13)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_types_and_empty_shapes(lstsq, form):
    A = np.array([[1, 0], [0, 2], [0, 0]])
    np.testing.assert_allclose(lstsq(form(A), [1, 4, 5]), [1, 2])
    np.testing.assert_allclose(lstsq(form(A), [[1j], [4], [5]]), [[1j], [2]])
    for m, n, k in (0, 2, 1), (3, 0, 1), (3, 2, 0):
        X = lstsq(form(np.ones((m, n))), np.ones((m, k)))
        np.testing.assert_array_equal(X, np.zeros((n, k)), strict=True)


@pytest.mark.parametrize("shape", [(40, 3), (3, 40), (4, 4)])
def test_the_arguments_are_left_alone_and_nan_is_named(lstsq, shape):
    A, b = random_array(shape), random_array(shape[0])
    A.flags.writeable = b.flags.writeable = False
    assert error(lstsq(A, b), reference(A, b)) <= 1e-13
    for spoiled in np.nan, np.inf:
        with pytest.raises(ValueError, match="A contains NaN or Inf"):
            lstsq(np.where(A.max() == A, spoiled, A), b)


TALL, ONES = np.eye(4, 2), np.ones(4)


@pytest.mark.parametrize(
    ("A", "B", "options", "kind", "words"),
    [
        (TALL, ONES[:3], {}, ValueError, "B must have shape"),
        (ONES, ONES, {}, ValueError, "A must be 2-D"),
        (TALL, np.nan * ONES, {}, ValueError, "B contains NaN"),
        (TALL, ONES, {"damp": -1}, ValueError, "damp must be"),
        (TALL, ONES, {"damp": np.inf}, ValueError, "damp must be"),
        (sp.csr_array(TALL), ONES, {"rcond": 0.1}, ValueError, "rcond is for a dense A"),
        (1e-200 * TALL, 1e200 * ONES, {}, OverflowError, "too large"),
        (LinearOperator((4, 2), TALL.dot), ONES, {}, NotImplementedError, "rmatvec"),
        (LinearOperator((4, 2), TALL.dot, lambda y: np.nan * y[:2]), ONES, {}, ValueError, "NaN"),
        (
            LinearOperator((4, 2), TALL.dot, lambda y: y[2:]),
            ONES,
            {},
            ValueError,
            "not the adjoint",
        ),
    ],
)
def test_bad_input_is_named(lstsq, A, B, options, kind, words):
    with pytest.raises(kind, match=words):
        lstsq(A, B, **options)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_progress(lstsq, form, capsys):
    lstsq(form(random_array((30, 3))), np.ones(30), progress=True)
    assert "%|" in capsys.readouterr().err
