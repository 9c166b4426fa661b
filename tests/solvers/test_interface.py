"""What the named solvers promise about their arguments, their result and their surroundings."""

import functools
import inspect
import multiprocessing
import pickle
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from problems import assert_solved, poisson, random_array, tridiagonal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import krylovqr
from krylovqr import ConvergenceWarning, Status
from krylovqr._backends.threads import serial_blas

T, B = tridiagonal(), random_array((50, 3))
SOLVERS = [krylovqr.block_gmres, krylovqr.sstep_gmres, krylovqr.block_cg]


@pytest.fixture(params=[krylovqr.block_gmres, krylovqr.block_cg, krylovqr.block_minres])
def solve(request, device):
    return functools.partial(request.param, device=device)


def test_the_solvers_take_the_same_keywords_in_the_same_order():
    block, sstep, cg = (list(inspect.signature(solver).parameters) for solver in SOLVERS)
    assert block == sstep
    minres = list(inspect.signature(krylovqr.block_minres).parameters)
    assert cg == [*minres, "mixed_precision"]
    assert block[: len(minres)] == minres


def test_the_result(solve):
    result = solve(T, B, rtol=1e-9)
    x, info = result
    assert x is result.x is result[0]
    assert (type(info), result[-1], len(result)) == (int, 0, 2)
    assert (result.converged, result.status) == (True, Status.CONVERGED)
    assert type(result.iterations) is int
    np.testing.assert_allclose(x, np.linalg.solve(T.toarray(), B), atol=1e-8)
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(B - T @ x, axis=0), rtol=1e-4)
    np.testing.assert_allclose(result.history[0], np.linalg.norm(B, axis=0))
    assert pickle.loads(pickle.dumps(result)).stats == result.stats


def test_atol(solve):
    result = solve(T, B * [1, 1e-3, 1e-9], rtol=0, atol=1e-6)
    assert result.converged
    assert 1e-7 < result.residual_norms.max() <= 1e-6
    assert not result.x[:, 2].any()


@pytest.mark.parametrize(
    "form",
    [
        sp.csc_array,
        sp.coo_matrix,
        sp.lil_array,
        sp.dok_array,
        sp.dia_matrix,
        sp.bsr_array,
        aslinearoperator,
        sp.csr_array.toarray,
        lambda A: A.toarray().tolist(),
        lambda A: sp.csr_array((A.data, A.indices.astype("i8"), A.indptr.astype("i8"))),
    ],
)
def test_every_form_of_matrix(solve, form):
    assert_solved(T, solve(form(T), B, M=form(sp.csr_array(T / 16))), B, 1e-5)


def test_every_form_of_right_hand_side(solve):
    assert_solved(T, solve(T, sp.csc_array(B)), B, 1e-5)
    assert_solved(T, solve(T, B[:, 0].tolist()), B[:, 0], 1e-5)
    assert_solved(T, solve(T, B[::-1, :1], B[:, 1]), B[::-1, :1], 1e-5)
    assert solve(T, B[:, :0]).x.shape == (50, 0)
    assert solve(np.zeros((0, 0)), np.zeros(0)).x.shape == (0,)


def test_inputs_are_only_read(solve):
    order = np.lexsort((-T.indices, T.tocoo().row))
    A = sp.csr_array((T.data[order], T.indices[order], T.indptr.copy()))
    rhs, x0 = B.copy(), B.copy()
    for array in (A.data, A.indices, A.indptr, rhs, x0):
        array.flags.writeable = False
    assert_solved(T, solve(A, rhs, x0, M=A), B, 1e-5)
    assert np.array_equal(A.indices, T.indices[order])
    assert np.array_equal([rhs, x0], [B, B])


def corrupt():
    A = T.copy()
    A.indices[7] = 50
    return A


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("A", T[:, :49]),
        ("A", T * np.nan),
        ("A", "T"),
        ("A", None),
        ("A", corrupt()),
        ("B", B[:49]),
        ("B", B * np.inf),
        ("B", B[:, :, None]),
        ("B", B.astype(str)),
        ("x0", B[:, :2]),
        ("x0", B * np.nan),
        ("M", np.eye(3)),
        ("M", np.full((50, 50), np.inf)),
        ("M", np.sqrt),
        ("M", "amg"),
        ("rtol", -1),
        ("rtol", np.nan),
        ("atol", None),
        ("maxiter", 2.5),
        ("orth", "cholqr"),
        ("orth", 3),
        ("block_size", 0),
        ("callback", 1),
        ("rng", "seed"),
        ("device", "gpu"),
        ("progress", "yes"),
    ],
)
def test_bad_arguments_are_named(solve, name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} "):
        solve(**{"A": T, "B": B, name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"restart": 0},
        {"s": 0},
        {"s": 6, "restart": 5},
        {"keep": 5, "restart": 5},
        {"keep": "all"},
        {"basis": "legendre"},
        {"flexible": "no"},
    ],
)
def test_bad_gmres_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))} "):
        krylovqr.block_gmres(T, B, **options)


def test_a_callback_can_stop_the_solve(solve):
    def impatient(state):
        if state.iteration >= 3:
            raise StopIteration

    with pytest.warns(ConvergenceWarning, match="callback") as caught:
        result = solve(poisson(), np.ones(400), callback=impatient)
    assert caught[0].filename == __file__
    assert result.status is Status.STOPPED
    assert 3 <= result.info <= 10
    np.testing.assert_allclose(result.residual_norms, result.history[-1])


def test_progress_goes_to_standard_error(solve, capsys):
    solve(T, B, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "%" in shown.err) == ("", True)


class GramSchmidt:
    """A user's orthogonalizer, written against the protocol alone."""

    def __init__(self, widest=np.inf):
        self.widest, self.calls = widest, 0

    def factor(self, V, context):
        self.calls += 1
        if V.shape[1] > self.widest:
            V[...] = np.nan
            raise np.linalg.LinAlgError("too wide")
        R = context.xp.zeros((V.shape[1],) * 2, V.dtype)
        for j in range(V.shape[1]):
            for _ in range(2 if j else 0):
                h = context.allreduce(V[:, :j].conj().T @ V[:, j])
                V[:, j] -= V[:, :j] @ h
                R[:j, j] += h
            R[j, j] = context.allreduce(V[:, j].conj() @ V[:, j]) ** 0.5
            V[:, j] /= R[j, j]
        return V, R.get() if hasattr(R, "get") else R


@pytest.mark.parametrize("block_size", [1, 3])
def test_a_users_orthogonalizer_runs(solve, block_size):
    orth = GramSchmidt()
    assert isinstance(orth, krylovqr.Orthogonalizer)
    result = solve(T, B, orth=orth, block_size=block_size)
    assert_solved(T, result, B, 1e-5)
    assert orth.calls > 0
    assert (result.stats.orth, result.stats.fallbacks) == ("GramSchmidt", 0)


@pytest.mark.parametrize("widest", [0, 2])
def test_its_failures_are_recovered_from(solve, widest):
    result = solve(T, B, orth=GramSchmidt(widest), block_size=3)
    assert_solved(T, result, B, 1e-5)
    assert result.stats.fallbacks > 0


def test_a_subclass_of_a_built_in_one_is_obeyed(solve):
    class Watched(krylovqr.RandCholQR):
        calls = 0

        def factor(self, V, context):
            self.calls += 1
            return super().factor(V, context)

    orth = Watched()
    assert_solved(T, solve(T, B, orth=orth), B, 1e-5)
    assert orth.calls > 0


def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    return {library["num_threads"] for library in libraries.info()}


@pytest.mark.host
class TestSurroundings:
    A, B = poisson(100), random_array((10_000, 8))

    def test_a_seed_repeats_bit_for_bit_and_global_state_is_untouched(self, solve):
        state = pickle.dumps(np.random.get_state())  # noqa: NPY002
        first = solve(self.A, self.B, orth="rand_cholqr", rtol=1e-2)
        assert np.array_equal(solve(self.A, self.B, orth="rand_cholqr", rtol=1e-2).x, first.x)
        other = solve(self.A, self.B, orth="rand_cholqr", rtol=1e-2, rng=np.random.default_rng(1))
        assert not np.array_equal(other.x, first.x)
        assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002

    def test_concurrent_solves(self, solve):
        shared = functools.partial(solve, self.A, rtol=1e-2, orth=krylovqr.RandCholQR())
        blocks = [self.B, self.B[::-1], self.B[:, :3], self.B[:, 0]]
        with ThreadPoolExecutor(4) as pool:
            for result, block in zip(pool.map(shared, blocks), blocks, strict=True):
                assert np.array_equal(result.x, shared(block).x)

    def test_one_thread_restores_the_blas_threads_that_another_took(self):
        with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as other:
            with serial_blas:
                other.submit(serial_blas.__enter__).result()
            assert blas_threads() == {1}
            other.submit(serial_blas.__exit__).result()
            assert blas_threads() == {2}

    @pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
    def test_a_solve_after_fork(self, solve):
        expected = solve(self.A, self.B, rtol=1e-2)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            result = pool.apply_async(solve, (self.A, self.B), {"rtol": 1e-2}).get(timeout=120)
        assert np.array_equal(result.x, expected.x)

    def test_ctrl_c_ends_a_solve_and_blas_gets_its_threads_back(self, solve):
        def interrupted(v):
            assert blas_threads() == before
            signal.raise_signal(signal.SIGINT)

        with threadpoolctl.threadpool_limits(2):
            before = blas_threads()
            with pytest.raises(KeyboardInterrupt):
                solve(LinearOperator(T.shape, interrupted, dtype=float), B)
            assert blas_threads() == before

    @pytest.mark.parametrize(
        ("solver", "order", "mixed", "blocks"),
        [
            (SOLVERS[0], "F", True, 1.3 * 31),  # a B in Fortran order is copied
            (SOLVERS[2], "F", False, 7),
            (SOLVERS[2], "F", True, 8.3),  # a further block, and float32 values of A and M
            (SOLVERS[2], "C", True, 7.3),
        ],
    )
    @pytest.mark.parametrize("block_size", ["auto", 1])
    def test_workspace(self, solver, order, mixed, blocks, block_size):
        A, B = poisson(200), random_array((8, 40_000)).T * np.geomspace(1, 1e-2, 8)
        B, M = np.asarray(B, order=order), sp.eye_array(40_000).tocsr()
        tracemalloc.start()
        solver(A, B, rtol=0, atol=0.5, M=M, block_size=block_size, mixed_precision=mixed)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= blocks * B.nbytes + A.data.nbytes
