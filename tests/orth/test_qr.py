"""Tall-skinny QR: the paper's stability experiment, awkward panels, and the interface."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, random_array, tridiagonal

import krylovqr
from krylovqr import MultiSketch, OrthogonalizationError, RandCholQR
from krylovqr._backends import host_backend
from krylovqr._backends.arrays import as_matrices
from krylovqr._orth import householder
from krylovqr._orth.panel import Panel
from krylovqr._space import Space, parallel
from krylovqr._space.reductions import Reductions

SAFE = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"]
ALWAYS = ["rand_cholqr", "hhqr", "auto"]
#: The largest log₁₀ κ that each method must handle, in double and in single precision.
RANGES = {"cholqr2": (7, 2), "scholqr3": (11, 5)} | dict.fromkeys(ALWAYS, (16, 7))


@pytest.fixture(scope="module")
def qr(device):
    """`krylovqr.qr` on the device under test, from and to the host."""
    if device == "cpu":
        return krylovqr.qr
    import cupy

    return lambda V, *args, **options: tuple(
        M.get() for M in krylovqr.qr(cupy.asarray(V), *args, **options)
    )


def graded(n, m, condition, dtype=np.float64, seed=0):
    left, right = (np.linalg.qr(random_array((r, m), dtype, seed + r))[0] for r in (n, m))
    return ((left * np.geomspace(1, 1 / condition, m)) @ right).astype(dtype)


def assert_factors(V, Q, R):
    eps, m = np.finfo(V.dtype).eps, V.shape[1]
    assert Q.dtype == R.dtype == V.dtype
    assert np.array_equal(R, np.triu(R))
    assert np.array_equal(R.diagonal(), np.abs(R.diagonal()))
    wide = np.promote_types(V.dtype, np.float64)
    size = np.abs(V).max(axis=0).astype(float) + ~V.any(axis=0)
    V, Q, R = V.astype(wide) / size, Q.astype(wide), R.astype(wide) / size
    assert np.linalg.norm(np.eye(m) - Q.conj().T @ Q, 2) < 200 * eps
    assert np.linalg.norm(V - Q @ R) <= 50 * eps * np.linalg.norm(V)


def assert_factors_or_refuses(qr, V, method, **options):
    try:
        assert_factors(V, *qr(V, method, **options))
    except OrthogonalizationError as error:
        assert method not in ALWAYS
        assert "rand_cholqr" in str(error)  # noqa: PT017


@pytest.mark.large
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", SAFE)
@pytest.mark.parametrize(("n", "m"), [(10_000, 10), (3000, 70)])
def test_stability_against_the_condition_number(qr, method, dtype, n, m):
    single = np.finfo(dtype).bits == 32
    for exponent in range(9 if single else 18):
        V = graded(n, m, 10.0**exponent, dtype)
        if exponent <= RANGES[method][single]:
            assert_factors(V, *qr(V, method, rng=exponent))
        else:
            assert_factors_or_refuses(qr, V, method)


def awkward_panels(dtype):
    V, tiny = random_array((700, 12), dtype), np.finfo(dtype).tiny
    spiky = V * 1e-9
    spiky[::59] += np.eye(12, dtype=dtype)
    krylov = [V[:50, 0]]
    for _ in range(16):
        krylov.append(tridiagonal(dtype=dtype) @ krylov[-1])
    return {
        "spiky": spiky,
        "repeated": np.tile(V[:, :3], 4),
        "ones": np.ones_like(V),
        "zero": 0 * V,
        "zero column": V * (np.arange(12) != 4),
        "square": V[:12],
        "one column": V[:, :1],
        "one entry": V[:1, :1],
        "strided": V[::-2, ::3],
        "column-major": np.asfortranarray(V),
        "huge": V * (1e-4 / tiny),
        "minute": V * (1e4 * tiny),
        "uneven": V * np.geomspace(tiny**0.9, tiny**-0.9, 12, dtype=tiny.dtype),
        "krylov": np.column_stack(krylov),
    }


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", SAFE)
def test_awkward_panels(qr, method, dtype):
    for name, V in awkward_panels(dtype).items():
        before = V.copy()
        if name in ("repeated", "ones", "zero", "zero column", "krylov", "square"):
            assert_factors_or_refuses(qr, V, method)
        else:
            assert_factors(V, *qr(V, method))
        assert np.array_equal(V, before), name
        assert_factors_or_refuses(lambda V, m: qr(V.copy("K"), m, overwrite=True), V, method)


@pytest.fixture
def small_leaves(monkeypatch):
    """TSQR's tree gets several levels on a few hundred rows, and three threads."""
    monkeypatch.setattr(householder, "LEAF_BYTES", 0)
    monkeypatch.setattr(householder, "LEAF_ASPECT", 4)
    monkeypatch.setattr(parallel, "thread_count", lambda: 3 if parallel.host_kernels() else 1)


@pytest.mark.host
@pytest.mark.usefixtures("small_leaves")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_deep_tree_of_householder_factors(dtype):
    for V in (*awkward_panels(dtype).values(), graded(701, 9, 1e17, dtype)):
        assert_factors(V, *krylovqr.qr(V, "hhqr"))
        assert_factors(V, *krylovqr.qr(V.copy("K"), "hhqr", overwrite=True))


@pytest.mark.host
@pytest.mark.usefixtures("small_leaves")
def test_the_tree_skips_columns_that_are_dead_or_not_finite():
    V = random_array((3, 300, 4))
    V[1, :, 0], V[2, 7, 3] = 0, np.inf
    panel = Panel(Space.over(host_backend(), Reductions(), [300]), V.copy(), groups=2)
    householder.Householder()._factor(panel)
    panel.form()
    assert panel.valid.tolist() == [6, 5]
    for g, (Q, M) in enumerate(zip(*(as_matrices(M, 2) for M in (panel.out, V)), strict=True)):
        Q, M = Q[:, :5], M[:, :5]
        np.testing.assert_allclose(Q @ panel.R[g, :5, :5], M, atol=1e-13)
        np.testing.assert_allclose(Q.T @ Q, np.diag(M.any(axis=0)), atol=1e-14)


@pytest.mark.usefixtures("small_leaves")
def test_threads_keep_the_order_the_error_state_and_exceptions():
    assert parallel.in_threads(lambda i: i * i, range(7)) == [i * i for i in range(7)]
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        parallel.in_threads(lambda x: 1 / x, np.array([1.0, 2.0, 0.0]))


@pytest.mark.large
def test_columns_of_the_identity_survive_every_sketch(qr):
    V = np.eye(3000, 40)
    for seed in range(200):
        assert_factors(V, *qr(V, rng=seed))


@settings(max_examples=60)
@given(
    st.integers(1, 24),
    st.integers(0, 600),
    st.integers(0, 24),
    st.floats(0, 18),
    st.sampled_from(DTYPES),
    st.sampled_from(SAFE),
    st.sampled_from("CF"),
    st.integers(0, 1000),
)
def test_q_is_good_or_refused(qr, m, extra, rank, exponent, dtype, method, order, seed):
    V = graded(m + extra, m, 10**exponent, dtype, seed)
    V = V[:, np.arange(m) % rank] if rank else V
    assert_factors_or_refuses(qr, np.asarray(V, order=order), method, rng=seed)


@pytest.mark.parametrize("method", [*SAFE, "cholqr"])
def test_r_is_lapacks(qr, method):
    V = random_array((500, 8), np.complex128)
    expected = np.linalg.qr(V, mode="r")
    expected *= np.sign(expected.diagonal().real)[:, None]
    np.testing.assert_allclose(qr(V, method)[1], expected, atol=1e-12)


def test_methods_for_study_show_their_weakness(qr):
    V = graded(2000, 10, 1e6)
    Q, _ = qr(V, "cholqr")
    assert 1e-8 < np.linalg.norm(np.eye(10) - Q.T @ Q, 2) < 1e-2
    V = graded(2000, 10, 1e14)
    Q, R = qr(V, "rand_qr")
    assert 1.2 < np.linalg.cond(Q) < 10
    np.testing.assert_allclose(Q @ R, V, atol=1e-15)


@pytest.mark.parametrize("sketch", ["cheap", "paper", "countsketch", "gaussian"])
def test_every_sketch(qr, sketch):
    V = graded(5000, 8, 1e15)
    assert_factors(V, *qr(V, RandCholQR(rng=3, sketch=sketch)))


@pytest.mark.host
def test_the_sketch_is_kept_and_has_no_memory_of_other_panels(monkeypatch):
    V, orth = graded(3000, 40, 1e10), RandCholQR(rng=5)
    first = krylovqr.qr(V, orth)[0]
    krylovqr.qr(np.eye(3000, 40), orth)
    assert np.array_equal(krylovqr.qr(V, pickle.loads(pickle.dumps(orth)))[0], first)
    assert not np.array_equal(krylovqr.qr(V, rng=6)[0], first)
    monkeypatch.delattr(np.random, "default_rng")
    assert np.array_equal(orth.factor(V)[0], first)


def test_sketch_sizes():
    assert MultiSketch(sizes="paper").rows(10**6, 100) == (83224, 842)
    assert MultiSketch(sizes="paper").rows(10**6, 2) == (50, None)
    assert MultiSketch(stages="gaussian").rows(10**6, 10) == (None, 46)
    assert MultiSketch().rows(20, 10) == (None, None)


@pytest.mark.host
def test_overwrite_reuses_the_memory_of_v():
    for V in (random_array((900, 5)), random_array((5, 900)).T):
        assert np.shares_memory(krylovqr.qr(V, overwrite=True)[0], V)
    V.flags.writeable = False
    assert not np.shares_memory(krylovqr.qr(V, overwrite=True)[0], V)


def test_integers_and_no_columns(qr):
    assert qr(np.eye(4, 2, dtype=int))[0].dtype == np.float64
    assert [M.shape for M in qr(np.zeros((4, 0)))] == [(4, 0), (0, 0)]


@pytest.mark.parametrize("method", [*SAFE, "cholqr", "rand_qr"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_inf_are_refused(qr, method, bad):
    V = random_array((400, 3))
    V[17, 2] = bad
    with pytest.raises(ValueError, match="V contains NaN or Inf"):
        qr(V, method)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((np.ones((2, 3)),), ValueError, "V must be tall"),
        ((np.ones(3),), ValueError, "V must be 2-D"),
        ((np.array([["a"]]),), TypeError, "V must hold numbers"),
        ((np.eye(2), "mgs"), ValueError, "method must be one of"),
        ((np.eye(2), RandCholQR), TypeError, "method must be a name or an object"),
    ],
)
def test_bad_arguments(arguments, error, cause):
    with pytest.raises(error, match=cause):
        krylovqr.qr(*arguments)
