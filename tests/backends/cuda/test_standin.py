"""The stand-in refuses what CuPy refuses and has its traps, or passing on it would mean little."""

import sys

import numpy as np
import pytest
import scipy.sparse

from krylovqr._backends.cuda import cuda_backend


@pytest.mark.parametrize(
    "mistake",
    [
        np.asarray,
        np.cumsum,
        np.log,
        lambda X: X + np.ones(X.shape),
        lambda X: np.ones((2, 3)) @ X,
        lambda X: X.__setitem__(..., np.ones(X.shape)),
        lambda X: X.max(initial=0),
    ],
)
def test_host_operands_and_unlisted_calls_are_refused(emulated_cupy, mistake):
    with pytest.raises(TypeError):
        mistake(emulated_cupy.ones((3, 2)))


@pytest.mark.parametrize("read", [bool, float, lambda x: x.get(), lambda x: x[x > 0]])
def test_reading_a_value_counts_as_a_wait(standin, emulated_cupy, read):
    with standin.traffic() as traffic:
        read(emulated_cupy.ones(1))
    assert traffic.waits == 1


def test_the_sparse_product_changes_its_matrix_and_returns_fortran_order(emulated_cupy):
    twice = scipy.sparse.csr_matrix(([1.0, 2.0], [0, 0], [0, 2, 2]), shape=(2, 2))
    A = sys.modules["cupyx.scipy.sparse"].csr_matrix(twice)
    assert not (A @ emulated_cupy.ones((2, 2))).flags.c_contiguous
    assert A.nnz == 1


def test_cholesky_fails_silently(emulated_cupy):
    assert np.isnan(emulated_cupy.linalg.cholesky(-emulated_cupy.eye(2)).get()).all()


@pytest.mark.parametrize(
    ("place", "wrong"),
    [(0, np.ones((2, 2))), (1, 1), (1, np.int32(1)), (2, np.int64(2)), (4, "float32")],
    ids=["host array", "Python int", "narrow", "wide", "pointer"],
)
def test_kernel_arguments_must_have_their_c_types(emulated_cupy, place, wrong):
    launch, out = cuda_backend().launch, emulated_cupy.empty(1)
    kernel = "fold", np.dtype(float), "Sum"
    arguments = [emulated_cupy.ones(2), np.int64(1), np.int32(2), np.int32(1), out]
    launch(kernel, 1, *arguments)
    assert out.item() == 2
    arguments[place] = out.astype(wrong) if isinstance(wrong, str) else wrong
    with pytest.raises(TypeError, match=f"argument {place} of fold"):
        launch(kernel, 1, *arguments)
