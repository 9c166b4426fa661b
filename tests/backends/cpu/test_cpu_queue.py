"""The compiled queue against the reference one."""

import numpy as np
import pytest
from problems import random_array

from krylovqr._backends import Backend
from krylovqr._backends.cpu import CpuBackend, instruction_sets
from krylovqr._backends.queue import Elimination, Limits

pytestmark = [
    pytest.mark.host,
    pytest.mark.parametrize("b", [1, 2, 5]),
    pytest.mark.parametrize("dtype", [np.dtype(np.float64), np.dtype(np.complex128)]),
]
GROUPS = 4


@pytest.fixture(params=instruction_sets())
def compare(request, dtype, b):
    """Runs a script on both queues, whose last group is idle; returns the compiled one's news."""

    def run(script, basis_limit=np.inf):
        outcomes = []
        for backend in (Backend(), CpuBackend(request.param)):
            queue = backend.queue(Limits(1e10, basis_limit), lambda local: local, dtype, False)
            scales = np.outer([1.0, 2, 3, 0], np.arange(1, b + 1))
            queue.watch(scales, np.full_like(scales, 1e-3), np.ones_like(scales))
            with np.errstate(all="ignore"):
                results = [queue.get(held) for held in script(queue)]
            outcomes.append([*results, *(progress := queue.synchronize())])
        for expected, actual in zip(*outcomes, strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
        return progress

    return run


def general(b, dtype, seed):
    return random_array((GROUPS, b, b), dtype, seed)


def definite(b, dtype, seed):
    factors = random_array((GROUPS, 3 * b, b), dtype, seed)
    return factors.conj().mT @ factors


def test_products_and_sums(compare, dtype, b):
    def script(queue):
        C, D = (queue.put(general(b, dtype, seed)) for seed in (0, 1))
        X, S, V = (random_array((37, GROUPS * b), dtype, seed) for seed in range(3))
        queue.advance(X, S, V, C, D)
        queue.combine(X, queue.negative(C), V, add=V)
        return queue.multiply(queue.adjoint(C), D), queue.subtract_gram(S, C, V), queue.inner(X, V)

    compare(script)


@pytest.mark.parametrize("fault", ["none", "singular", "NaN"])
def test_ratio_and_cholesky(compare, dtype, b, fault):
    G, C = definite(b, dtype, 0), general(b, dtype, 1)
    if fault != "none":
        G[1] = np.nan if fault == "NaN" else (b > 1) * (1 + 1e-13 * np.eye(b))
    progress = compare(lambda queue: [queue.ratio(queue.put(G), queue.put(C))])
    assert progress.broken.reshape(GROUPS, b).all(axis=1).tolist() == [0, fault != "none", 0, 0]
    compare(lambda queue: [queue.ratio(queue.put(C), queue.put(G))])
    G[0], G[2] = 0, -G[2]
    assert compare(lambda queue: queue.cholesky(queue.put(G))).broken[2 * b]


@pytest.mark.parametrize("loses_rank", [False, True])
def test_eliminate(compare, dtype, b, loses_rank):
    """Ω is unique only up to unitary factors, which these products do not see."""

    def script(queue):
        times, adjoint = queue.multiply, queue.adjoint
        one, zero = (queue.put(np.tile(c * np.eye(b, dtype=dtype), (GROUPS, 1, 1))) for c in (1, 0))
        R = Elimination(*[zero] * len(Elimination._fields))._replace(c=one, c_tilde=one)
        for j in range(4):
            beta = np.triu(general(b, dtype, 10 + j)) + 3 * np.eye(b)
            beta[1, -1] *= 1e-7 if loses_rank and j == 1 else 1
            R = queue.eliminate(R, queue.put(general(b, dtype, j)), queue.put(beta))
            yield from (times(adjoint(part), part) for part in (R.two_above, R.one_above))
            yield from (times(part, adjoint(part)) for part in (R.inverse, R.s_tilde, R.c_tilde))

    assert compare(script).broken.any() == (loses_rank and b > 1)


@pytest.mark.parametrize("size", [1, 1e-9])
def test_track(compare, dtype, b, size):
    def script(queue):
        step, sigma = general(b, dtype, 0), general(b, dtype, 1)
        G = queue.put(size * definite(b, dtype, 2))
        for shrunk in (np.s_[:0], np.s_[0, :, 0], np.s_[2], np.s_[:0]):
            sigma[shrunk] *= 1e-5
            yield queue.track(queue.put(step), queue.put(sigma.copy()), G)
        assert queue.must_synchronize

    progress = compare(script, basis_limit=1e3)
    assert progress.degraded == (size < 1)
    assert not progress.live[[0, 2 * b]].any()
