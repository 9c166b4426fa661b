"""Preconditioners that are set up on the device: as good as the host's, and with little traffic."""

import importlib
import pickle
import sys
from pathlib import Path

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import workloads
from automatic import hard_systems
from problems import random_array, relative_residuals

import krylovqr
from krylovqr import gallery, preconditioners
from krylovqr._backends import sparse
from krylovqr._backends.cuda import cuda_backend
from krylovqr._backends.cuda.sparse_algebra import DeviceSparse

# A set-up compiles about a hundred kernels, CuPy's and ours: too many for `make test`.
pytestmark = [pytest.mark.usefixtures("cupy"), pytest.mark.thorough]


@pytest.fixture
def _all_on_device(monkeypatch):
    monkeypatch.setattr(sparse, "HOST_ROWS", 0)


def upload(array):
    gpu = cuda_backend()
    return gpu.sparse.csr_matrix(array) if sp.issparse(array) else gpu.asarray(array)


def bytes_of(A):
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def on_the_bus(traffic):
    return sum(traffic.uploads + traffic.downloads)


def steps(solver, A, M, on_device):
    b = A @ random_array(A.shape[0], A.dtype)
    result = (
        solver(*map(upload, (A, b)), M=M, rtol=1e-8) if on_device else solver(A, b, M=M, rtol=1e-8)
    )
    assert relative_residuals(A, result.x.get() if on_device else result.x, b).max() <= 1.01e-8
    return result.iterations


def in_units(A, left, right):
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, A.shape[0])
    return sp.csr_array(sp.diags_array(units**left) @ A @ sp.diags_array(units**right))


def with_hub(A):
    tie = sp.csr_array(np.full((A.shape[0], 1), -1e-3))
    corner = sp.csr_array([[1e-3 * A.shape[0]]])
    return sp.block_array([[A + 1e-3 * sp.eye_array(A.shape[0]), tie], [tie.T, corner]]).tocsr()


def by_fields(A):
    order = np.arange(A.shape[0]).reshape(-1, 2).T.ravel()
    return A[order][:, order]


PLANE, WIND = gallery.poisson((36, 36)), gallery.convection_diffusion((36, 36))
BODY, MOTIONS = pyamg.gallery.linear_elasticity((24, 24), format="csr")
CG, GMRES = krylovqr.block_cg, krylovqr.block_gmres
#: The solver, the matrix and amg's options.
KINDS = {
    "diffusion": (CG, PLANE, {}),
    "convection": (GMRES, WIND, {}),
    "scaled on both sides": (CG, in_units(PLANE, 1, 1), {}),
    "scaled columns": (GMRES, in_units(WIND, 0, 1), {}),
    "empty rows": (CG, sp.block_diag([PLANE, sp.csr_array((3, 3))], "csr"), {}),
    "a hub": (CG, with_hub(PLANE), {}),
    "nodes": (CG, sp.kron(PLANE, [[2.0, 1], [1, 2]], "csr"), {}),
    "fields": (CG, by_fields(sp.kron(PLANE, [[2.0, 1], [1, 2]], "csr")), {}),
    "rigid motions": (CG, sp.csr_array(BODY), {"B": MOTIONS}),
    "nothing to coarsen": (CG, sp.diags_array(np.arange(1.0, 1200), format="csr"), {}),
    "complex": (GMRES, WIND + 0.01j * sp.eye_array(36**2), {}),
    "complex vectors": (CG, sp.csr_array(BODY, dtype=complex), {"B": 1j * MOTIONS}),
    "unsymmetric vectors": (GMRES, in_units(sp.csr_array(BODY), 0.1, 0), {"B": MOTIONS}),
}


@pytest.mark.usefixtures("_all_on_device")
@pytest.mark.parametrize("kind", KINDS)
def test_multigrid_takes_about_the_steps_of_the_hosts(kind):
    solver, A, options = KINDS[kind]
    on_host = steps(solver, A, preconditioners.amg(A, **options), False)
    assert steps(solver, A, preconditioners.amg(upload(A), **options), True) <= 1.3 * on_host + 2


@pytest.mark.usefixtures("_all_on_device")
@pytest.mark.parametrize("name", ["jacobi", "chebyshev", "amg", "schur"])
def test_a_preconditioner_has_its_adjoint_and_opens_without_a_gpu(mock_gpu, monkeypatch, name):
    A = hard_systems.stokes(9) if name == "schur" else WIND
    on_device, build = upload(A), getattr(preconditioners, name)
    with mock_gpu.traffic() as traffic:
        M = build(on_device)
    assert max(traffic.downloads) < A.data.nbytes
    X, Y = random_array((A.shape[0], 2)), random_array((A.shape[0], 2), seed=1)
    MX = (M @ upload(X)).get()
    np.testing.assert_allclose(Y.T @ MX, (M.H @ upload(Y)).get().T @ X, rtol=1e-10)
    assert steps(GMRES, A, M, True) <= 1.3 * steps(GMRES, A, build(A), False) + 2

    stored = pickle.dumps(M)
    assert b"cupy" not in stored
    np.testing.assert_allclose((pickle.loads(stored) @ upload(X)).get(), MX, rtol=1e-10)
    monkeypatch.setitem(sys.modules, "cupy", None)
    np.testing.assert_allclose(pickle.loads(stored) @ X, MX, atol=1e-12 * abs(MX).max())


@pytest.mark.usefixtures("_all_on_device")
def test_an_unsorted_matrix_is_neither_changed_nor_needed_later():
    order = np.concatenate(
        [np.tile(np.arange(*PLANE.indptr[i : i + 2])[::-1], 2) for i in range(1296)]
    )
    parts = PLANE.data[order] / 2, PLANE.indices[order], 2 * PLANE.indptr
    b = upload(random_array(1296))
    messy, plain = cuda_backend().sparse.csr_matrix(tuple(map(upload, parts))), upload(PLANE)
    made = [preconditioners.amg(A) for A in (messy, plain)]
    np.testing.assert_array_equal(messy.indices.get(), parts[1])
    np.testing.assert_array_equal(messy.data.get(), parts[0])
    for A in messy, plain:
        A.data[:], A.indices[:] = 0, 0
    expected = (preconditioners.amg(upload(PLANE)) @ b).get()
    for M in made:
        np.testing.assert_array_equal((M @ b).get(), expected)


@pytest.mark.usefixtures("_all_on_device")
@pytest.mark.parametrize("name", ["jacobi", "chebyshev", "amg"])
def test_a_zero_on_the_diagonal_is_named(name):
    A = sp.lil_array(PLANE)
    A[7, 7] = 0
    with pytest.raises(np.linalg.LinAlgError, match=r"zero in 1 of 1296 rows \(first in row 7\)"):
        getattr(preconditioners, name)(upload(A.tocsr()))


@pytest.mark.usefixtures("_all_on_device")
@pytest.mark.parametrize("name", ["amg", "schur"])
def test_the_host_takes_over_when_the_device_is_out_of_memory(cupy, monkeypatch, name):
    A, build = hard_systems.stokes(12) if name == "schur" else PLANE, getattr(preconditioners, name)
    monkeypatch.setattr(DeviceSparse, "multiply", lambda *_, **__: cupy.empty(2**45))
    x = random_array(A.shape[0])
    np.testing.assert_allclose((build(upload(A)) @ upload(x)).get(), build(A) @ x, atol=1e-9)


@pytest.mark.parametrize("problem", ["poisson", "convection_diffusion"])
@pytest.mark.parametrize("call", ["solve", "amg", "solve from the host"])
def test_little_crosses_the_bus(mock_gpu, problem, call):
    A, b = getattr(gallery, problem)((48, 48, 48)), random_array(48**3)
    on_device, needed = (upload(A), upload(b)), 0
    with mock_gpu.traffic() as traffic:
        if call == "solve":
            x = krylovqr.solve(*on_device)
        elif call == "amg":
            M = preconditioners.amg(on_device[0])
            x = (CG if problem == "poisson" else GMRES)(*on_device, M=M, rtol=1e-8).x
        else:
            x, needed = krylovqr.solve(A, b, device="cuda"), bytes_of(A) + 2 * b.nbytes
    assert on_the_bus(traffic) - needed <= 0.25 * bytes_of(A)
    assert relative_residuals(A, cuda_backend().to_host(x), b).max() <= 1e-8


@pytest.mark.parametrize("where", ["host", "device"])
def test_steps_of_cg_with_multigrid_are_queued(mock_gpu, where):
    A, b = gallery.poisson((48, 48, 48)), upload(random_array(48**3))
    M, A = preconditioners.amg(A if where == "host" else upload(A)), upload(A)
    cost = workloads.cost_of_each(
        lambda maxiter: CG(A, b, M=M, rtol=1e-14, maxiter=maxiter, device="cuda"), 2, 6, 1
    )
    assert cost.launches <= 24
    assert cost.uploads + cost.waits <= 1


def test_few_cycles_are_issued_after_the_last_step(mock_gpu):
    A, b = upload(PLANE), upload(random_array(1296))
    M = preconditioners.amg(A)
    for rtol in 1e-5, 1e-8, 1e-11:
        with mock_gpu.traffic() as traffic:
            result = CG(A, b, M=M, rtol=rtol)
        assert traffic.launches["product_inner<double, double, int>"] <= result.iterations + 1


def test_a_levels_launches_and_waits_grow_with_the_logarithm_of_its_rows(mock_gpu):
    counts = []
    for side in 60, 480:
        A = upload(gallery.poisson((side, side)))
        with mock_gpu.traffic() as traffic:
            preconditioners.amg(A, max_levels=2)
        counts.append(np.array([traffic.launches.total(), traffic.waits]))
    assert (counts[1] <= np.log(480) / np.log(60) * counts[0]).all()


@pytest.mark.parametrize("where", ["host", "device"])
def test_a_cycle_holds_one_precision_and_one_copy_of_the_indices(mock_gpu, where):
    A = gallery.poisson((60, 60))
    M = preconditioners.amg(A if where == "host" else upload(A))
    with mock_gpu.traffic() as traffic:
        CG(A, np.ones(3600), M=M, device="cuda")
    level = M._method.levels
    [fine], [smoother] = (part.prepared.values() for part in (level.A, level.G))
    assert fine.matrix.data.dtype == smoother.matrix.data.dtype == np.float32
    assert fine.matrix.indices.data.ptr == smoother.matrix.indices.data.ptr
    assert traffic.uploads.count(A.data.nbytes) == 1  # the solver's own
    if where == "device":
        assert {part.array.dtype for part in (level.A, level.G, level.P, level.R)} == {
            np.dtype("f")
        }


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("resistivity", (28, 1)),
        ("darcy2d", (160,)),
        ("heat_fem", (22, 1)),
        ("elasticity3d", ((20, 10, 10), 1)),
        ("labels", (12_000,)),
        ("transport", (28, 1)),
        ("stokes", (7, 1)),
    ],
)
def test_the_races_systems_take_about_the_steps_of_the_host(monkeypatch, name, sizes):
    pytest.importorskip("skfem")
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    A = sp.csr_array(getattr(importlib.import_module("benchmarks.systems.large"), name)(*sizes)[0])
    build = preconditioners.schur if name == "stokes" else preconditioners.amg
    solver = GMRES if name in ("transport", "stokes") else CG
    on_host = steps(solver, A, build(A), False)
    assert steps(solver, A, build(upload(A)), True) <= 1.3 * on_host + 2


@pytest.mark.usefixtures("_all_on_device")
@pytest.mark.parametrize("form", ["dense", "float32", "coo", "from the host"])
def test_a_solver_takes_any_form_of_matrix(mock_gpu, form):
    A = gallery.convection_diffusion((18, 18)).astype("f" if form == "float32" else "d")
    given = {"dense": upload(A.toarray()), "coo": upload(A).tocoo(), "from the host": A}
    b = random_array(324, A.dtype)
    with mock_gpu.traffic() as traffic:
        inverse = krylovqr.Solver(given.get(form, upload(A)), M="amg", device="cuda", rtol=1e-4)
    assert traffic.launches["cusparseSpGEMM_compute"]
    assert relative_residuals(A, inverse @ b, b).max() <= 1.01e-4
    assert relative_residuals(A.T, inverse.T @ b, b).max() <= 1.01e-4
    assert relative_residuals(A, pickle.loads(pickle.dumps(inverse)) @ b, b).max() <= 1.01e-4


@pytest.mark.usefixtures("_all_on_device")
def test_a_solver_for_a_host_matrix_serves_another_gpu_and_opens_without_one(
    emulated_cupy, monkeypatch
):
    inverse, b = krylovqr.Solver(PLANE, M="amg", device="cuda"), random_array(1296)
    with emulated_cupy.cuda.Device(1):
        assert relative_residuals(PLANE, inverse @ b, b).max() <= 1e-8
    stored = pickle.dumps(inverse)
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert pickle.loads(stored).plan == inverse.plan


def test_a_solve_fits_where_its_set_up_does_not(mock_gpu, emulated_cupy):
    """A 27-point stencil, whose Galerkin product needs more room than all else."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(20, 20))
    A = sp.csr_array(27 * sp.eye_array(8000) - sp.kron(sp.kron(line, line), line))
    b, pool = random_array(8000), emulated_cupy.cuda.MemoryPool()
    pool.set_limit(size=4 * bytes_of(A))
    with emulated_cupy.cuda.using_allocator(pool.malloc), mock_gpu.traffic() as traffic:
        x = krylovqr.solve(upload(A), upload(b), M="amg").get()
    assert A.data.nbytes in traffic.downloads
    assert relative_residuals(A, x, b).max() <= 1e-8
