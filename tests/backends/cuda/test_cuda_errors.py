"""What goes wrong around a GPU, and that each error says what to do."""

import gc
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse.linalg
from problems import random_array, tridiagonal

import krylovqr
from krylovqr._backends import cuda

A, B = tridiagonal(300), random_array((300, 2))
SOLVERS = [krylovqr.block_gmres, krylovqr.sstep_gmres, krylovqr.block_cg]


def csr_on_device(matrix):
    return sys.modules["cupyx.scipy.sparse"].csr_matrix(matrix)


def test_importing_krylovqr_and_solving_on_the_cpu_leave_cupy_alone():
    program = """
import sys
import krylovqr.distributed, krylovqr.preconditioners
krylovqr.block_gmres([[2.0]], [1.0], M=krylovqr.preconditioners.jacobi([[2.0]]))
sys.exit(any(name.startswith("cupy") for name in sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("solve", [*SOLVERS, krylovqr.gmres, krylovqr.cg])
@pytest.mark.parametrize("stray", ["A", "x0", "M"])
def test_mixed_host_and_device_arguments(cupy, solve, stray):
    b = cupy.asarray(B[:, 0])
    arguments = {"A": csr_on_device(A), "x0": b, "M": csr_on_device(A)}
    arguments[stray] = {"A": A, "x0": B[:, 0], "M": scipy.sparse.linalg.aslinearoperator(A)}[stray]
    with pytest.raises(TypeError, match=f"on the GPU but {stray} is on the host: move"):
        solve(arguments.pop("A"), b, **arguments)


def test_device_arrays_with_device_cpu(cupy):
    with pytest.raises(ValueError, match=r"B is on the GPU: call its \.get\(\)"):
        krylovqr.block_cg(A, cupy.asarray(B), device="cpu")


def test_an_array_on_another_gpu(emulated_cupy):
    V = emulated_cupy.asarray(B)
    with emulated_cupy.cuda.Device(1):
        with pytest.raises(ValueError, match=r"V is on GPU 0.*with cupy.cuda.Device\(0\)"):
            krylovqr.qr(V)
        with pytest.raises(ValueError, match="B is on GPU 0, but the current device is 1"):
            krylovqr.block_cg(csr_on_device(A), V)


@pytest.mark.parametrize("solve", SOLVERS)
def test_no_cupy(monkeypatch, solve):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"pip install .*cuda13.*cuda12"):
        solve(A, B, device="cuda")


@pytest.mark.parametrize("solve", SOLVERS)
def test_no_driver_or_device(mock_gpu, emulated_cupy, monkeypatch, solve):
    monkeypatch.setattr(mock_gpu.machine, "devices", 0)
    with pytest.raises(RuntimeError, match=r"no usable GPU.*nvidia-smi"):
        solve(A, B, device="cuda")


@pytest.fixture
def leave_room(mock_gpu, emulated_cupy, monkeypatch):
    """A function that shrinks the device until it has so many bytes to spare, in a new pool."""
    cupy, machine = emulated_cupy, mock_gpu.machine
    original, pool = cupy.get_default_memory_pool(), cupy.cuda.MemoryPool()

    def shrink(spare):
        gc.collect(0)
        pool.free_all_blocks()
        monkeypatch.setattr(machine, "capacity", machine.used + int(spare))

    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    cupy.cuda.set_allocator(pool.malloc)
    yield shrink
    cupy.cuda.set_allocator(original.malloc)


@pytest.mark.parametrize("limited", ["device", "pool"])
def test_a_basis_that_cannot_fit_is_refused_with_its_size(emulated_cupy, leave_room, limited):
    limit = leave_room if limited == "device" else emulated_cupy.get_default_memory_pool().set_limit
    limit(20 * B.nbytes)
    with pytest.raises(MemoryError, match=r"basis of 31 vectors .* lower `restart`"):
        krylovqr.block_gmres(A, B, device="cuda")
    assert krylovqr.block_gmres(A, B, restart=3, s=1, orth="cholqr2", device="cuda").converged


def test_memory_that_another_allocator_keeps_is_not_taken_for_used(emulated_cupy, leave_room):
    leave_room(60 * B.nbytes)  # for one basis, not two
    emulated_cupy.cuda.set_allocator(emulated_cupy.cuda.MemoryPool().malloc)
    for _ in range(2):
        assert krylovqr.block_gmres(A, B, orth="cholqr2", device="cuda").converged
    with pytest.raises(MemoryError, match=r"basis of 101 vectors"):
        krylovqr.block_gmres(A, B, restart=100, device="cuda")


@pytest.mark.parametrize(
    "call",
    [
        lambda A, B: krylovqr.block_gmres(A, B, restart=4, orth="hhqr", rtol=0.1),
        lambda A, B: krylovqr.block_cg(A, B, M=krylovqr.preconditioners.amg(A), rtol=0.1),
        lambda A, B: krylovqr.qr(B),
        lambda A, B: krylovqr.qr(B, "hhqr"),
    ],
    ids=["gmres", "cg with amg", "qr", "hhqr"],
)
def test_running_out_of_memory_at_any_point(emulated_cupy, leave_room, call):
    arguments, messages = (csr_on_device(A), emulated_cupy.asarray(B)), []
    for spare in np.geomspace(100, 100 * B.nbytes, 40):
        leave_room(spare)
        try:
            call(*arguments)
            break
        except MemoryError as error:
            messages.append(str(error))
    assert 10 < len(messages) < 40
    assert all("free other device arrays" in m or "Krylov basis" in m for m in messages), messages
    np.testing.assert_array_equal(arguments[1].get(), B)


def test_bad_data_on_the_device_is_named(cupy):
    bad = A.copy()
    bad.data[5] = np.nan
    for matrix in csr_on_device(bad), cupy.asarray(bad.toarray()):
        with pytest.raises(ValueError, match="A contains NaN or Inf"):
            krylovqr.block_gmres(matrix, cupy.asarray(B))
    with pytest.raises(ValueError, match="B contains NaN or Inf"):
        krylovqr.block_gmres(csr_on_device(A), cupy.asarray(B + np.inf))
    corrupt = csr_on_device(A)
    corrupt.indices[7] = 300  # a kernel would read beyond X
    with pytest.raises(ValueError, match="A is corrupt"):
        krylovqr.block_gmres(corrupt, cupy.asarray(B))


@pytest.fixture
def _new_backends(monkeypatch):
    monkeypatch.setattr(cuda, "_one_per_device", cuda.CudaBackend)


@pytest.mark.usefixtures("_new_backends")
@pytest.mark.parametrize("version", ["12.3.0", "13.5.1", "9.6.0"])
def test_an_older_cupy(emulated_cupy, monkeypatch, version):
    monkeypatch.setattr(emulated_cupy, "__version__", version)
    with pytest.raises(RuntimeError, match=f"needs CuPy 13.6 or later, but this is CuPy {version}"):
        krylovqr.solve(A, B, device="cuda")


@pytest.mark.usefixtures("_new_backends")
@pytest.mark.parametrize(
    ("major", "advice"), [(6, r"sm_60\), and .* need 7\.0"), (7, "CUDA 13 .* cupy-cuda12x")]
)
def test_an_older_device(mock_gpu, emulated_cupy, monkeypatch, major, advice):
    monkeypatch.setitem(mock_gpu.driver.ATTRIBUTES, 75, major)
    with pytest.raises(RuntimeError, match=advice):
        krylovqr.block_cg(A, B, device="cuda")
