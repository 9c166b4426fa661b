"""`lstsq` with rows on several ranks, against LAPACK."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi_tools import LAYOUTS, assert_same_everywhere, is_last, my_rows, spread, whole, world
from problems import DTYPES, neumann, random_array

import krylovqr


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_each_rank_passes_its_rows_and_gets_all_of_x(form, layout):
    for dtype, shape in zip(DTYPES, [(200, 2), (200, 7), (4, 30), (40, 9)], strict=True):
        A, B = random_array(shape, dtype), random_array((shape[0], 2), dtype, seed=1)
        A[:, -1], rows = A[:, 0], my_rows(len(A), layout)
        X = krylovqr.lstsq(form(A[rows]), B[rows], comm=world())
        assert_same_everywhere(X)
        expected = np.linalg.lstsq(A, B, rcond=1e-5)[0]
        np.testing.assert_allclose(X, expected, atol=np.finfo(dtype).eps ** 0.5)


def test_an_inconsistent_distributed_matrix():
    A, b = neumann(4), random_array(16)
    x = krylovqr.lstsq(spread(A), b[my_rows(16)])
    np.testing.assert_allclose(whole(x), np.linalg.pinv(A.toarray()) @ b, atol=1e-6)


def test_nan_on_one_rank_raises_on_all():
    with pytest.raises(ValueError, match="A contains NaN"):
        krylovqr.lstsq(np.full((9, 2), np.nan if is_last() else 1), np.ones(9), comm=world())
