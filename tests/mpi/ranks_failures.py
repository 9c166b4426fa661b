"""Trouble on the last rank alone ends the call on every rank."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from mpi_tools import RowsOf, assert_same_everywhere, is_last, my_rows, spread, world
from problems import random_array
from scipy.sparse.linalg import LinearOperator

import krylovqr
from krylovqr import gallery, preconditioners
from krylovqr.distributed import DistributedMatrix, gather, scatter, scatter_matrix

S, WHOLE_B = gallery.poisson((8, 9)), random_array((72, 3))


@pytest.fixture(params=["block_cg", "block_gmres", "sstep_gmres"])
def solve(request):
    return getattr(krylovqr, request.param)


@pytest.fixture
def A():
    return spread(S)


@pytest.fixture
def B():
    return WHOLE_B[my_rows(72)]


@pytest.fixture
def several_ranks():
    if world().size == 1:
        pytest.skip("one rank cannot disagree")


def last(bad, good):
    return bad if is_last() else good


def raising(error, after):
    """The identity, until the last rank has called it so often."""
    calls = itertools.count()

    def function(x):
        if next(calls) >= after and is_last():
            raise error
        return x

    return function


def local_operator(function, B):
    return LinearOperator((len(B), len(B)), function, dtype=float)


@pytest.mark.parametrize(
    ("spoil", "error", "text"),
    [
        (lambda rows: rows * np.nan, ValueError, "local_rows contains NaN"),
        (lambda rows: rows[:, 1:], ValueError, "71 columns on rank"),
        (lambda rows: rows[1:], ValueError, "71 rows in all"),
        (lambda rows: None, TypeError, "local_rows must be"),
        (lambda rows: np.ones(72), ValueError, "2-D"),
    ],
)
def test_bad_rows(spoil, error, text):
    rows = S[my_rows(72)]
    with pytest.raises(error, match=text):
        DistributedMatrix(last(spoil(rows), rows), world())


def test_bad_arguments_of_the_helpers(A, B):
    comm = world()
    for call, text in [
        (lambda: A @ last(WHOLE_B[:5], B), "X has 5 rows"),
        (lambda: scatter_matrix(S[1:], comm), "A must be square"),
        (lambda: scatter(np.ones((2, 2, 2)), comm), "B must be 1-D or 2-D"),
        (lambda: scatter(WHOLE_B, comm, shares=[1] * comm.size), "add up to 72"),
        (lambda: gather(B, comm, root=last(comm.size, 0)), "root must be"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
    with pytest.raises(TypeError, match="comm must be"):
        DistributedMatrix(S, None)


def test_bad_arguments_of_a_solver(solve, A, B):
    for arguments, text in [
        ({"B": B[1:]}, "B must have shape"),
        ({"B": B * np.nan}, "B contains NaN"),
        ({"x0": B * np.inf}, "x0"),
        ({"rtol": -1}, "rtol must be"),
        ({"orth": "gram"}, "orth must be"),
    ]:
        with pytest.raises(ValueError, match=text):
            solve(A, **{"B": B} | last(arguments, {}))
    assert solve(A, B).converged


@pytest.mark.usefixtures("several_ranks")
def test_ranks_that_disagree(solve, A, B):
    for arguments in {"B": B[:, :2]}, {"rtol": 0.1}, {"maxiter": 3}, {"orth": "hhqr"}, {"x0": B}:
        with pytest.raises(ValueError, match="disagree"):
            solve(A, **{"B": B} | last(arguments, {}))


@pytest.mark.usefixtures("several_ranks")
def test_ranks_that_disagree_elsewhere(A, B):
    for call, text in [
        (lambda: A @ last(B[:, :2], B), "X has shape"),
        (lambda: gather(last(B[:, 0], B), world()), "X has shape"),
        (lambda: krylovqr.qr(last(B[:, :2], B), comm=world()), "disagree"),
        (
            lambda: krylovqr.qr(B, krylovqr.RandCholQR(0, last("paper", None)), comm=world()),
            "disag",
        ),
        (lambda: last(krylovqr.block_cg, krylovqr.block_gmres)(A, B), "disagree"),
        (lambda: preconditioners.chebyshev(A, last(2, 3)), "disagree"),
        (lambda: preconditioners.chebyshev(A, bounds=last((0.1, 2), None)), "disagree"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


@pytest.mark.parametrize("method", ["rand_cholqr", "cholqr2", "hhqr"])
def test_nan_in_a_panel(method, B):
    with pytest.raises(ValueError, match="NaN"):
        krylovqr.qr(last(B * np.nan, B), method, comm=world())


@pytest.mark.parametrize("kind", ["jacobi", "chebyshev", "ilu", "amg"])
def test_a_preconditioner_that_one_rank_cannot_build(kind):
    A = spread(sp.diags_array([np.arange(72.0)[::-1], np.ones(71)], offsets=[0, -1]).tocsr())
    with pytest.raises(np.linalg.LinAlgError):
        getattr(preconditioners, kind)(A)


@pytest.mark.parametrize("after", [0, 10])
def test_nan_from_an_operator_is_a_breakdown(solve, B, after):
    class Poisoned(RowsOf):
        def matvec(self, x):
            return super().matvec(x) * last(np.nan if self.calls > after else 1, 1)

    with pytest.warns(krylovqr.ConvergenceWarning, match="NaN"):
        result = solve(Poisoned(S, my_rows(72)), B, comm=world())
    assert result.info < 0
    assert np.isfinite(result.x).all()
    assert_same_everywhere(repr(result))


@pytest.mark.parametrize("after", [0, 10])
def test_an_error_in_an_operator_that_communicates(solve, B, after):
    class Failing(RowsOf):
        def matvec(self, x):
            return check(super().matvec(x))

    check = raising(OSError("the disk is gone"), after)
    with pytest.raises(OSError, match="the disk is gone"):
        solve(Failing(S, my_rows(72)), B, comm=world())


@pytest.mark.parametrize(
    "error", [KeyError, np.linalg.LinAlgError, FloatingPointError, KeyboardInterrupt]
)
def test_an_error_in_the_preconditioner(solve, A, B, error):
    """The solvers catch two of these when they are their own, and no one catches Ctrl-C."""
    with pytest.raises(error, match="from M"):
        solve(A, B, M=local_operator(raising(error("from M"), 7), B), orth="hhqr")
    assert solve(A, B).converged


def test_a_wrong_shape_from_the_preconditioner(solve, A, B):
    class Short:
        shape = (len(B), len(B))

        def matvec(self, x):
            return last(x[1:], x)

    with pytest.raises(ValueError, match="M returned shape"):
        solve(A, B, M=Short())


def test_an_error_in_a_users_orthogonalizer(solve, A, B):
    class Failing:
        def factor(self, V, context):
            return krylovqr.RandCholQR().factor(check(V), context)

    check = raising(MemoryError("no room"), 0)
    with pytest.raises(MemoryError, match="no room"):
        solve(A, B, orth=Failing())
    with pytest.raises(MemoryError, match="no room"):
        krylovqr.qr(B, Failing(), comm=world())


def test_a_callback_on_one_rank(solve, A, B):
    with pytest.warns(krylovqr.ConvergenceWarning):
        result = solve(A, B, callback=last(raising(StopIteration(), 0), None), rtol=1e-12)
    assert result.status is krylovqr.Status.STOPPED
    assert_same_everywhere(repr(result))

    calls = []
    solve(A, B, callback=calls.append)
    for after in 0, len(calls) - 1:
        with pytest.raises(KeyError, match="callback"):
            solve(A, B, callback=last(raising(KeyError("callback"), after), None))


def test_a_preconditioner_unfit_for_cg_on_one_rank(A, B):
    M = last(preconditioners.ilu, preconditioners.jacobi)(S[A.rows, A.rows])
    with pytest.raises((TypeError, ValueError), match="ilu"):
        krylovqr.block_cg(A, B, M=M)
