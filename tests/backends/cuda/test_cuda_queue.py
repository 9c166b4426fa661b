"""Steps that are queued on the device mean what they do when the host takes each in turn."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from problems import assert_solved, poisson, random_array

import krylovqr
from krylovqr._backends.arrays import ArrayBackend
from krylovqr._backends.cuda import CudaBackend, cuda_backend, trials
from krylovqr._backends.cuda.trials import Shape, Trial

pytestmark = pytest.mark.usefixtures("cupy")
DOUBLE = np.dtype(float)
METHODS = [("block_cg", 1), ("block_cg", 3), ("block_minres", 1)]


def queued_and_not(monkeypatch, name, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", krylovqr.ConvergenceWarning)
        queued = getattr(krylovqr, name)(*arguments, device="cuda", **options)
        monkeypatch.setattr(CudaBackend, "queue", ArrayBackend.queue)
        return queued, getattr(krylovqr, name)(*arguments, device="cuda", **options)


@pytest.mark.parametrize(("name", "block_size"), METHODS)
@pytest.mark.parametrize("maxiter", [1, 11, None])
@pytest.mark.parametrize("scale", [None, 1, 1e-80], ids=["no M", "jacobi", "rescaled jacobi"])
def test_iterations_history_and_answer(monkeypatch, name, block_size, maxiter, scale):
    A, B = poisson(9), random_array((81, 6), complex)
    B[:, :3] = A @ (A @ (A @ B[:, :3]))  # which finish sooner
    M = scale and scipy.sparse.diags_array(scale / A.diagonal(), format="csr")
    options = {"M": M, "maxiter": maxiter, "block_size": block_size, "rtol": 1e-4}
    queued, plain = queued_and_not(monkeypatch, name, A, B, **options)
    assert (queued.iterations, queued.info) == (plain.iterations, plain.info)
    np.testing.assert_allclose(queued.history, plain.history, rtol=1e-4)
    np.testing.assert_allclose(queued.x, plain.x, atol=1e-8 * abs(plain.x).max())
    if maxiter is None:
        assert_solved(A, queued, B, 1e-4)


@pytest.mark.parametrize(("name", "block_size"), METHODS)
@pytest.mark.parametrize("build", ["amg", "chebyshev"])
def test_a_preconditioner_that_runs_on_after_a_halt_changes_nothing(
    monkeypatch, name, block_size, build
):
    A, B = poisson(16), random_array((256, 6), complex)
    B[:, :3] = A @ (A @ (A @ B[:, :3]))
    options = {"mixed_precision": False} if build == "amg" else {}
    M = getattr(krylovqr.preconditioners, build)(A, **options)
    queued, plain = queued_and_not(monkeypatch, name, A, B, M=M, block_size=block_size, rtol=1e-7)
    assert queued.iterations == plain.iterations
    np.testing.assert_allclose(queued.x, plain.x, atol=1e-9 * abs(plain.x).max())
    assert_solved(A, queued, B, 1e-7)


@pytest.mark.parametrize(("name", "block_size"), METHODS)
def test_a_breakdown_is_reported_alike(monkeypatch, name, block_size):
    A = scipy.sparse.diags_array(np.tile([0.0, 1, 2], 10), format="csr")
    B = random_array((30, 3))
    queued, plain = queued_and_not(monkeypatch, name, A, B, block_size=block_size)
    assert queued.info
    np.testing.assert_array_equal(queued.status, plain.status)


@pytest.mark.parametrize("b", [1, 4])
def test_nothing_is_written_between_a_halt_and_the_next_synchronization(b):
    t = Trial(cuda_backend(), Shape(1, 300, 2, b), DOUBLE)
    queue, A, (X, Y, Z) = trials.watching_queue(t), t.matrix(300, 3), t.panel(blocks=3)
    C, zero = queue.put(t.small(b, b)), queue.put(np.zeros((2, b, b)))
    queue.track(C, zero, C)  # every residual is zero
    before = t.storage[0].get()
    queue.apply_inner(trials.Map(t.backend, A, A), X, Y)
    queue.apply(trials.Map(t.backend, A, None), X, Y)
    queue.advance(X, Y, Z, C, C)
    queue.track(C, C, queue.subtract_gram(X, C, Z))
    progress = queue.synchronize()
    np.testing.assert_array_equal(t.storage[0].get(), before)
    assert (len(progress.estimates), progress.live.any()) == (1, False)
    queue.combine(X, C, Y)
    assert (Y.get() != before[1]).all()


@pytest.mark.parametrize("shape", [Shape(1, 120_000, 1, 1), Shape(1, 1500, 5, 16)], ids=str)
def test_sums_span_many_blocks(shape):
    t = Trial(cuda_backend(), shape, DOUBLE)
    queue, U, V = trials.watching_queue(t), t.block(), t.block()
    first, second = (queue.get(queue.inner(U, V)) for _ in range(2))
    np.testing.assert_allclose(first, ArrayBackend().inner(U.get(), V.get(), t.groups), atol=1e-10)
    np.testing.assert_array_equal(first, second)


def test_matrices_survive_the_growth_of_their_store():
    t = Trial(cuda_backend(), Shape(1, 1, 4, 16), DOUBLE)
    queue, C = trials.watching_queue(t), t.small(16, 16)
    powers, first_size = [queue.put(C)], len(queue.slots.array)
    for _ in range(first_size):
        powers.append(queue.multiply(powers[-1], powers[0]))
    assert len(queue.slots.array) > first_size
    for exponent, power in enumerate(powers, 1):
        expected = np.linalg.matrix_power(C, exponent)
        np.testing.assert_allclose(queue.get(power), expected, atol=1e-10 * abs(expected).max())
