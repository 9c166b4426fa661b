"""`lstsq` on CuPy's arrays. Each dtype compiles kernels of its own, so most are left to studies."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import random_array

import krylovqr
from krylovqr._backends.cuda import cuda_backend


@pytest.mark.parametrize("dtype", ["d", pytest.param("F", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("kind", ["tall", "wide", "sparse"])
def test_arrays_stay_on_the_device(cupy, kind, dtype):
    A = random_array((4, 90) if kind == "wide" else (90, 4), dtype)
    B = random_array((len(A), 2), dtype, seed=1)
    placed = cuda_backend().sparse.csr_matrix(sp.csr_array(A)) if kind == "sparse" else None
    X = krylovqr.lstsq(cupy.asarray(A) if placed is None else placed, cupy.asarray(B))
    np.testing.assert_allclose(X.get(), np.linalg.pinv(A) @ B, atol=np.finfo(dtype).eps ** 0.5)


def test_host_arrays_go_to_the_device_and_back(cupy):
    A, B = random_array((90, 4)), random_array((90, 2), seed=1)
    np.testing.assert_allclose(krylovqr.lstsq(A, B, device="cuda"), np.linalg.pinv(A) @ B)
