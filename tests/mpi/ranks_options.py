"""An option that is bad on one rank, or that differs there, hangs no other."""

from functools import partial

import numpy as np
import pytest
from mpi_tools import is_last, my_rows, spread, world

import krylovqr
from krylovqr import distributed, gallery, preconditioners


def on_the_last_rank(**options):
    return options if is_last() else {}


def test_a_bad_option_on_one_rank_is_raised_on_all():
    A = spread(gallery.poisson((8, 9)))
    b, inverse = np.ones(72)[A.rows], krylovqr.Solver(A)
    builders = [getattr(preconditioners, name) for name in preconditioners.__all__]
    for call in [
        *(partial(getattr(krylovqr, name), A, b) for name in ("solve", "block_cg", "cg", "gmres")),
        *(partial(build, A) for build in (krylovqr.Solver, inverse.update, *builders)),
        partial(inverse.solve, b),
        inverse.condition,
        partial(krylovqr.lstsq, A, b),
        partial(krylovqr.block_eigsh, A, 2),
        partial(krylovqr.qr, b[:, None], comm=world()),
        partial(distributed.gather, b, world()),
        partial(distributed.DistributedMatrix, gallery.poisson((8, 9))[A.rows], world()),
    ]:
        with pytest.raises(TypeError, match="tolerance"):
            call(**on_the_last_rank(tolerance=1e-3))
    with pytest.raises(TypeError, match="positional"):
        krylovqr.Solver(A, *[1e-3] * is_last())
    for option in {"restart": 0}, {"callback_type": "r"}, {"x0": "b"}, {"callback": 1}:
        with pytest.raises((TypeError, ValueError), match=f"{min(option)} must be"):
            krylovqr.gmres(A, b, **{"callback_type": "x"} | on_the_last_rank(**option))
    for option in {"M": "best"}, {"method": "qmr"}, {"rng": -1}, {"near_null": b[1:]}:
        with pytest.raises(ValueError, match=f"{min(option)} must"):
            krylovqr.solve(A, b, **on_the_last_rank(**option))
    assert np.allclose(A @ inverse.solve(b), 1)


def test_a_differing_option_is_refused_or_harmless():
    A = spread(gallery.poisson((8, 9)))
    b = np.ones(72)[A.rows]
    for solve, options in [
        (krylovqr.solve, {"rtol": 0.1, "atol": 0.1, "method": "gmres", "M": "lu", "maxiter": 5}),
        (krylovqr.solve, {"near_null": b, "orth": "hhqr", "x0": b, "recycle": True}),
        (krylovqr.block_gmres, {"restart": 7, "keep": 3, "s": 2, "flexible": True, "M": A}),
        (krylovqr.block_cg, {"block_size": 1, "mixed_precision": False}),
        (krylovqr.gmres, {"restart": 7, "x0": "Mb", "maxiter": 5}),
    ]:
        for name, value in options.items():
            with pytest.raises(ValueError, match="disagree"):
                solve(A, b, **on_the_last_rank(**{name: value}))
    with pytest.raises(ValueError, match="disagree"):
        krylovqr.gmres(A, b, callback_type="legacy", **on_the_last_rank(callback=id))
    for solve in partial(krylovqr.solve, M="amg"), krylovqr.block_gmres, krylovqr.block_cg:
        for option in {"rng": 5}, {"progress": True}, {"device": "cpu"}:
            x = solve(A, b, rtol=1e-10, **on_the_last_rank(**option))
            assert np.allclose(A @ getattr(x, "x", x), 1)
    for solve in krylovqr.cg, partial(krylovqr.gmres, callback_type="x"):
        assert np.allclose(A @ solve(A, b, rtol=1e-10, **on_the_last_rank(callback=id))[0], 1)


def test_a_distributed_matrix_neither_changes_nor_shares_its_rows():
    whole = gallery.poisson((8, 9))
    rows, x = whole[my_rows(72)], np.arange(72.0)
    A = distributed.DistributedMatrix(rows, world())
    assert (rows != whole[A.rows]).nnz == 0
    rows.data[:] = 0
    np.testing.assert_allclose(A @ x[A.rows], (whole @ x)[A.rows])
