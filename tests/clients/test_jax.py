"""JAX's transformations, against its dense solve and against finite differences."""

import gc
import weakref

import numpy as np
import pytest
from gradient_problems import Counting, N, count_set_ups, inconsistent, matrix, random

import krylovqr

jax = pytest.importorskip("jax")
jnp, sparse = jax.numpy, pytest.importorskip("jax.experimental.sparse")
check_grads = pytest.importorskip("jax.test_util").check_grads
jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of these tests' time
eager_and_compiled = pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["eager", "jit"])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def close(ours, theirs, rtol=1e-9):
    for found, right in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert isinstance(found, jax.Array)
        np.testing.assert_allclose(found, right, atol=rtol * abs(right).max(), strict=True)


def build(format, A, values):
    """With A's pattern. The sparse formats end in padding, which must not count."""
    places, padded = np.array(A.tocoo().coords).T, jnp.append(values, values[:1])
    if format == "BCSR":
        return sparse.BCSR((padded, np.append(A.indices, np.int32(0)), A.indptr), shape=A.shape)
    if format == "BCOO":
        return sparse.BCOO((padded, np.vstack([places, [N, N]])), shape=A.shape)
    return jnp.zeros(A.shape, values.dtype).at[*places.T].set(values)


def loss(X):
    return jnp.sin((X * random(X.shape, complex, 5)).real).sum()


@pytest.mark.parametrize(
    ("format", "A_type", "B_type", "shape"),
    [
        ("dense", complex, complex, (N, 2)),
        ("BCOO", float, complex, (N, 2)),
        ("BCOO", float, float, (N,)),
        ("BCSR", complex, float, (N, 2)),
    ],
)
def test_both_modes_agree_with_the_dense_solve(format, A_type, B_type, shape):
    A = matrix(A_type)
    inputs = A.data, random(shape, B_type, 1)
    tangents = random(A.data.shape, A_type, 2), random(shape, B_type, 3)

    def derivatives(solve, format):
        def f(values, B):
            return solve(build(format, A, values), B)

        return lambda *x: (jax.jvp(f, x, tangents), jax.grad(lambda x: loss(f(*x)))(x))

    ours = jax.jit(derivatives(krylovqr.solve, format))(*map(jnp.asarray, inputs))
    close(ours, jax.jit(derivatives(jnp.linalg.solve, "dense"))(*inputs))


def test_the_gradient_of_a_sparse_matrix_is_on_its_pattern():
    A, b = matrix(float), np.ones(N)
    gradient = sparse.grad(lambda A: krylovqr.solve(A, b).sum())(sparse.BCOO.from_scipy_sparse(A))
    inverse, places = np.linalg.inv(A.toarray()), A.tocoo().coords
    np.testing.assert_array_equal(gradient.indices.T, places)
    close(gradient.data, -np.outer(b @ inverse, inverse @ b)[places])


def test_derivatives_match_finite_differences():
    A = matrix(complex)
    inputs = jnp.asarray(A.data), jnp.asarray(random((N, 2), complex, 1))
    solve = jax.jit(lambda values, B: krylovqr.solve(build("BCOO", A, values), B))
    check_grads(solve, inputs, order=1)


@eager_and_compiled
def test_vmap_over_right_hand_sides_is_one_block_solve(jit):
    A, B = Counting(matrix(float)), random((N, 5, 2), float, 1)
    X = jit(jax.vmap(lambda B: krylovqr.solve(A, B, B), in_axes=1, out_axes=1))(B)
    close(X, np.linalg.solve(A.A.toarray(), B.reshape(N, 10)).reshape(B.shape), 1e-6)
    assert max(A.widths) == 10


def test_vmap_over_matrices_and_jacobians():
    A, b = jnp.asarray(matrix(float).toarray()), jnp.asarray(random((N,), float, 1))
    for transform, inputs in [
        (lambda f: jax.vmap(f, (0, None)), (jnp.stack([A, 2 * A.T]), b)),
        (lambda f: jax.vmap(jax.grad(lambda A: f(A, b).sum())), (jnp.stack([A, 2 * A.T]),)),
        (lambda f: jax.hessian(f, (0, 1)), (A, b)),
    ]:
        close(*(jax.jit(transform(f))(*inputs) for f in (krylovqr.solve, jnp.linalg.solve)))


@eager_and_compiled
@pytest.mark.parametrize("form", [lambda A: A, sparse.BCOO.from_scipy_sparse])
def test_a_constant_matrix(jit, form):
    A, B = matrix(complex), random((N, 2), float, 1)
    constant = form(A)
    ours = jit(jax.value_and_grad(lambda B: loss(krylovqr.solve(constant, B))))(B)
    close(ours, jax.value_and_grad(lambda B: loss(np.linalg.inv(A.toarray()) @ B))(B))


@pytest.mark.parametrize("trans", "NTH")
def test_a_solver_is_differentiable_in_B_whatever_comes_later(trans):
    A, B = matrix(complex), jnp.asarray(random((N, 2), complex, 1))
    dense = np.linalg.inv({"N": A, "T": A.T, "H": A.T.conj()}[trans].toarray())
    inverse = krylovqr.Solver(A)
    view = inverse if trans == "N" else getattr(inverse, trans)
    passes = [jax.vjp(f, B) for f in (lambda B: inverse.solve(B, trans=trans), view.dot)]
    inverse.update(matrix(complex, seed=1))
    for X, pull_back in passes:
        close((X, pull_back(B)), (dense @ B, dense.T @ B))


def test_a_compiled_gradient_sets_up_once_for_each_matrix(monkeypatch):
    A, b = krylovqr.gallery.convection_diffusion((24, 24), 0.5), np.ones(576)
    places, set_ups = np.array(A.tocoo().coords).T, count_set_ups(monkeypatch)

    def total(scale):
        scaled = sparse.BCOO((scale * A.data, places), shape=A.shape)
        return krylovqr.solve(scaled, b, M="ilu").sum()

    gradient, right = jax.jit(jax.grad(total)), np.linalg.solve(A.toarray(), b).sum()
    for count, scale in enumerate([1.0, 2.0], start=1):
        close(gradient(scale), -right / scale**2, 1e-6)
        assert len(set_ups) == count


def test_double_precision_survives_a_call_that_jax_makes_from_another_thread():
    A, B = matrix(float), random((N, 2), float, 1)

    def slow_enough_to_run_in_the_background(B, W):
        return krylovqr.solve(A, B + jnp.tanh(W @ W)[:N, :2])

    X = jax.jit(slow_enough_to_run_in_the_background)(B, np.zeros((300, 300)))
    close(X, np.linalg.solve(A.toarray(), B), 1e-12)


def test_an_eager_gradient_keeps_no_set_up_alive():
    A = Counting(matrix(float))
    alive = weakref.ref(A)
    jax.grad(lambda b, A=A: krylovqr.solve(A, b).sum())(jnp.ones(N))
    del A
    gc.collect()
    assert alive() is None


@eager_and_compiled
def test_single_precision_with_a_matrix_in_double(jit):
    A = matrix(float)
    with jax.enable_x64(False):
        gradient = jit(jax.grad(lambda b: krylovqr.solve(A, b).sum()))(jnp.ones(N))
        close(gradient, np.linalg.solve(A.toarray().T, np.ones(N)).astype(np.float32), 1e-6)
        with pytest.raises((OverflowError, jax.errors.JaxRuntimeError), match="too large"):
            jit(jax.vmap(lambda b: krylovqr.solve(1e-60 * A, b)))(jnp.ones((1, N))).tolist()


def test_a_failure_raises():
    A, b = inconsistent()
    gradient = jax.grad(lambda b: krylovqr.solve(A, b).sum())
    with pytest.raises(krylovqr.ConvergenceError, match="for a derivative"):
        gradient(A @ np.arange(N))
    with pytest.raises(jax.errors.JaxRuntimeError, match="ConvergenceError"):
        jax.jit(krylovqr.solve)(A, b).block_until_ready()


def test_what_is_not_differentiable_says_so():
    for call in (krylovqr.qr, krylovqr.Solver):
        with pytest.raises(TypeError, match=r"only for A and B in krylovqr\.solve"):
            jax.jit(call)(jnp.eye(N))
    with pytest.raises(ValueError, match=r"A must be square, not of shape \(2, 3\)"):
        jax.jit(krylovqr.solve)(jnp.ones((2, 3)), jnp.ones(2))
