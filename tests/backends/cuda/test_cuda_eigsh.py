"""`block_eigsh` on CuPy's arrays. Each shape compiles kernels, so most are left to studies."""

import numpy as np
import pytest
from eigen.pencils import assert_eigenpairs, free_membrane, spin_ring
from problems import poisson

import krylovqr
from krylovqr._backends import sparse
from krylovqr._backends.cuda import cuda_backend

pytestmark = pytest.mark.usefixtures("cupy")


def upload(A):
    return None if A is None else cuda_backend().sparse.csr_matrix(A)


def test_arrays_stay_on_the_device():
    values, X = krylovqr.block_eigsh(upload(poisson(6)), 1, preconditioner="lu")
    assert_eigenpairs((values.get(), X.get()), poisson(6), 1)


@pytest.mark.thorough
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("pencil", [lambda: free_membrane(8), lambda: spin_ring(6)])
def test_the_shift_and_the_set_up_are_made_there_too(monkeypatch, pencil, largest):
    monkeypatch.setattr(sparse, "HOST_ROWS", 0)
    A, mass = pencil()
    values, X = krylovqr.block_eigsh(upload(A), 2, upload(mass), largest=largest)
    assert_eigenpairs((values.get(), X.get()), A, 2, mass, largest)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [2, 6])
def test_host_arrays_go_to_the_device_and_back(size):
    A = poisson(size)
    pairs = krylovqr.block_eigsh(A, 1, X0=np.ones(size**2), device="cuda")
    assert_eigenpairs(pairs, A, 1)
