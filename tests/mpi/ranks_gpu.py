"""One GPU to a rank."""

import sys

import numpy as np
import pytest
from mpi_tools import my_rows, spread, whole, world
from problems import random_array, relative_residuals

import krylovqr
from krylovqr import gallery, preconditioners
from krylovqr.distributed import DistributedMatrix, gather, local_gpu

S, B = gallery.poisson((5, 6)), random_array((30, 2))


@pytest.fixture(autouse=True)
def gpu(cupy):
    with local_gpu(world()) as device:
        yield device


def on_gpu(layout):
    rows = sys.modules["cupyx.scipy.sparse"].csr_matrix(S[my_rows(30, layout)])
    return DistributedMatrix(rows, world())


def test_ranks_take_the_devices_in_turn(cupy, gpu):
    assert gpu.id == world().rank % cupy.cuda.runtime.getDeviceCount()


@pytest.mark.parametrize("layout", ["even", "empty"])
@pytest.mark.parametrize(
    ("name", "kind"),
    [("block_cg", "amg"), ("block_gmres", "ilu"), ("sstep_gmres", "chebyshev")],
)
def test_device_arrays_are_solved_where_they_live(cupy, gpu, name, kind, layout):
    A = on_gpu(layout)
    M = getattr(preconditioners, kind)(A)
    X, info = getattr(krylovqr, name)(A, cupy.asarray(B[A.rows]), M=M, rtol=1e-8)
    assert (info, X.device.id) == (0, gpu.id)
    assert relative_residuals(S, world().bcast(gather(X, world())), B).max() <= 1e-8


def test_coupled_multigrid(cupy):
    S, b = gallery.poisson((16, 16)), random_array(256)
    rows = my_rows(256, "empty")
    A = DistributedMatrix(sys.modules["cupyx.scipy.sparse"].csr_matrix(S[rows]), world())
    M = preconditioners.amg(A, coupled=True)
    expected = preconditioners.amg(spread(S, "empty"), coupled=True) @ b[rows]
    np.testing.assert_allclose((M @ cupy.asarray(b[rows])).get(), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["block_cg", "sstep_gmres"])
def test_host_arrays_are_copied_over_and_back(name):
    A = spread(S, "uneven")
    X, _ = getattr(krylovqr, name)(A, 1j * B[A.rows], rtol=1e-8, device="cuda")
    assert relative_residuals(S, whole(X), 1j * B).max() <= 1e-8


@pytest.mark.parametrize("method", ["rand_cholqr", "cholqr2", "scholqr3", "hhqr"])
def test_qr(cupy, method):
    V = random_array((200, 3))
    Q, R = krylovqr.qr(cupy.asarray(V[my_rows(200, "empty")]), method, comm=world())
    np.testing.assert_allclose(whole(Q.get()), krylovqr.qr(V)[0], atol=1e-13)
    np.testing.assert_allclose(R.get(), krylovqr.qr(V)[1], atol=1e-12)


def test_only_the_halo_crosses_to_the_host(mock_gpu, cupy):
    A = on_gpu("even")
    X = cupy.asarray(B[A.rows])
    with mock_gpu.traffic() as traffic:
        Y = A @ X
    neighbours = (world().rank > 0) + (world().rank < world().size - 1)
    assert sum(traffic.downloads) == neighbours * B[:5].nbytes
    np.testing.assert_allclose(whole(Y.get()), S @ B, atol=1e-14)
