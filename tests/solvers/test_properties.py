"""The promises that hold for any input: above all, that ``info == 0`` can be believed."""

import warnings

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, assert_solved, random_array, relative_residuals, rounding_error

import krylovqr

LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda B: np.repeat(B, 2, axis=1)[:, ::2]]


@st.composite
def systems(draw, kinds):
    n, k = draw(st.integers(1, 70)), draw(st.integers(1, 7))
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(st.integers(0, 999))
    wide, kind = np.promote_types(dtype, float), draw(st.sampled_from(kinds))
    U = np.linalg.qr(random_array((n, n), wide, seed))[0]
    spectrum = {
        "easy": np.linspace(1, 5, n),
        "clustered": 1.0 + np.arange(n) % 3,
        "ill-conditioned": np.geomspace(1, 1e-9, n),
        "indefinite": np.linspace(-1, 2.1, n),
        "singular": np.arange(n) % 5.0,
    }.get(kind)
    A = random_array((n, n), wide, seed) if spectrum is None else (U * spectrum) @ U.conj().T
    rank = draw(st.integers(1, k))
    B = random_array((n, rank), wide, seed + 1) @ random_array((rank, k), wide, seed + 2)
    scale = st.sampled_from([1, 1, 1e-3, np.finfo(dtype).max ** 0.3, np.finfo(dtype).tiny ** 0.3])
    B *= draw(st.lists(scale | st.just(0), min_size=k, max_size=k))
    A = draw(st.sampled_from([np.array, sp.csr_array, sp.coo_matrix]))(
        (A * draw(scale)).astype(dtype)
    )
    return A, draw(st.sampled_from(LAYOUTS))(B.astype(dtype))


@st.composite
def solvers(draw, shortest_restart):
    options = {
        "orth": draw(st.sampled_from(["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"])),
        "block_size": draw(st.sampled_from(["auto", 1, 2, 3, 7])),
        "rng": draw(st.integers(0, 99)),
    }
    if draw(st.booleans()):
        return draw(st.sampled_from([krylovqr.block_cg, krylovqr.block_minres])), options
    restart = draw(st.integers(shortest_restart, 40))
    return krylovqr.block_gmres, options | {
        "restart": restart,
        "s": draw(st.just("auto") | st.integers(1, restart)),
        "keep": draw(st.just("auto") | st.integers(0, restart - 1)),
        "basis": draw(st.sampled_from(["newton", "chebyshev", "monomial"])),
        "flexible": draw(st.booleans()),
    }


def preconditioner(A, wanted):
    weights = np.linspace(1, 2, A.shape[0], dtype=np.float32)
    return sp.diags_array(weights) if wanted else None


@settings(max_examples=settings().max_examples * 2)
@given(
    systems(["easy", "clustered", "ill-conditioned", "indefinite", "singular", "random"]),
    solvers(shortest_restart=1),
    st.sampled_from([0, 1e-12, 1e-6, 1e-2]),
    st.integers(0, 80),
    st.booleans(),
    st.booleans(),
)
def test_the_result_tells_the_truth(device, system, solver, rtol, maxiter, guess, preconditioned):
    (A, B), (solve, options) = system, solver
    x0, M, before = B if guess else None, preconditioner(A, preconditioned), B.copy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(A, B, x0, M=M, rtol=rtol, maxiter=maxiter, device=device, **options)

    X, residuals = result.x, relative_residuals(A, result.x, B)
    assert np.array_equal(B, before)
    assert (X.shape, X.dtype) == (B.shape, B.dtype)
    assert np.isfinite(X).all()
    assert result.history.shape == (result.iterations + 1, B.shape[1])
    assert result.iterations <= maxiter
    assert [w.category for w in caught] == [krylovqr.ConvergenceWarning] * (result.info != 0)
    sizes = np.linalg.norm(B.astype(complex), axis=0)
    error = rounding_error(A, X, B) * sizes
    assert (abs(result.residual_norms - residuals * sizes) <= 2 * error).all()
    if result.info == 0:
        assert_solved(A, result, B, rtol)
    elif solve is krylovqr.block_gmres:
        assert (result.residual_norms <= result.history[0]).all()


@settings(max_examples=settings().max_examples * 2)
@given(systems(["easy", "clustered"]), solvers(shortest_restart=4), st.booleans())
def test_easy_systems_are_solved_with_any_options(device, system, solver, preconditioned):
    (A, B), (solve, options) = system, solver
    rtol, M = 500 * np.finfo(B.dtype).eps, preconditioner(A, preconditioned)
    assert_solved(A, solve(A, B, M=M, rtol=rtol, maxiter=200, device=device, **options), B, rtol)
