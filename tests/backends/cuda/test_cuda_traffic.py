"""What crosses between host and device, and how often the host waits, as the mock GPU counts."""

import gc
import sys

import numpy as np
import pytest
import workloads
from problems import DTYPES, convection_diffusion, poisson, random_array

import krylovqr
from krylovqr import preconditioners
from krylovqr._backends.cuda import backend
from krylovqr._solvers.gmres import algorithm

pytestmark = pytest.mark.usefixtures("emulated_cupy")


def upload(array):
    if isinstance(array, np.ndarray):
        return sys.modules["cupy"].asarray(array)
    return sys.modules["cupyx.scipy.sparse"].csr_matrix(array)


@pytest.mark.parametrize(
    ("work", "launches"),
    [
        ("cg", 4),
        ("cg with jacobi", 5),
        ("cg, 16 independent columns", 4),
        ("cg, 16 columns in one space", 6),
        ("minres", 7),
        ("minres with jacobi", 8),
    ],
)
def test_a_queued_step_is_a_few_launches_and_seldom_waits(work, launches):
    """The fraction of a launch is for the checks that a plateau prompts."""
    cost = workloads.host_work()[work](1)
    assert cost.launches == pytest.approx(launches, abs=0.2)
    assert cost.uploads + cost.waits < 0.2


def test_a_gmres_cycle_takes_the_same_launches_at_any_height_and_with_jacobi(monkeypatch):
    monkeypatch.setattr(backend, "BAND_BYTES", 1)  # as if the basis were huge
    work = workloads.host_work()
    plain, preconditioned = work["gmres"](1), work["gmres with jacobi"](1)
    assert plain.launches <= 45
    assert preconditioned.launches <= plain.launches + 4


def test_the_update_is_under_way_while_the_host_solves_for_deflation(mock_gpu, monkeypatch):
    A, b, events = upload(convection_diffusion(24)), upload(random_array(24**2)), []

    def logged(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: events.append(name) or function(*a, **k))

    logged(algorithm, "harmonic_space")
    logged(algorithm.Preconditioned, "update")
    logged(backend.CudaBackend, "to_host")
    krylovqr.block_gmres(A, b, restart=10, keep=3)
    before = [events[i - 1] for i, name in enumerate(events) if name == "harmonic_space"]
    assert set(before) == {"update"}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("method", "waits"), [("rand_cholqr", 2), ("cholqr2", 2), ("scholqr3", 3), ("auto", 1)]
)
def test_qr_waits_once_for_each_reduction(mock_gpu, method, waits, order, dtype):
    for m in 3, 36:
        V = upload(np.asarray(random_array((1500, m), dtype), order=order))
        with mock_gpu.traffic() as traffic:
            krylovqr.qr(V, method)
        assert traffic.waits == waits


def test_the_sketch_is_uploaded_once_and_nothing_tall_moves(mock_gpu):
    m, seed = 10, 8128  # which no other test has drawn
    p1, p2 = krylovqr.MultiSketch().rows(2000, m)
    records = []
    for n in 2000, 2000, 8000:
        V = upload(random_array((n, m)))
        with mock_gpu.traffic() as traffic:
            krylovqr.qr(V, rng=seed)
        records.append(traffic)
    first, second, taller = records
    assert first.uploads == [8 * p1 * p2, *second.uploads]
    assert second.downloads == [8 * p2 * m, 8 * m * m]  # S·V and the Gram matrix
    assert (taller.uploads, taller.downloads) == (second.uploads, second.downloads)
    assert second.launches["count_sketch<double>"] == 1


def waits_between_callbacks(mock_gpu, solve, A, columns, **options):
    B, counts = upload(random_array((A.shape[0], columns))), []
    with mock_gpu.traffic() as traffic, pytest.warns(krylovqr.ConvergenceWarning, match="maxiter"):
        result = solve(
            upload(A), B, rtol=1e-14, callback=lambda _: counts.append(traffic.waits), **options
        )
    return np.diff(counts).tolist(), result.stats


@pytest.mark.parametrize(
    ("columns", "block_size", "waits"), [(1, 1, 3), (3, 1, 3), (8, 1, 3), (2, 2, 4), (4, 4, 4)]
)
@pytest.mark.parametrize("s", [2, 5, 10])
def test_an_s_step_cycle_waits_the_same_for_any_s_and_columns(
    mock_gpu, s, columns, block_size, waits
):
    """Twice in rand_cholQR and once for the true residual; a shared space factors that too."""
    options = {"s": s, "restart": s, "maxiter": 4 * s, "keep": 0, "block_size": block_size}
    A = convection_diffusion(24)
    counts, stats = waits_between_callbacks(mock_gpu, krylovqr.sstep_gmres, A, columns, **options)
    assert (stats.s, stats.fallbacks) == (s, 0)
    assert counts == [waits] * 3


@pytest.mark.parametrize("columns", [1, 5])
@pytest.mark.parametrize("s", [2, 5])
def test_a_later_panel_of_a_cycle_waits_four_times(mock_gpu, s, columns):
    options = {"s": s, "restart": 4 * s, "maxiter": 4 * s}
    A = convection_diffusion(24)
    counts, _ = waits_between_callbacks(mock_gpu, krylovqr.sstep_gmres, A, columns, **options)
    assert counts == [4] * 3


@pytest.mark.parametrize("columns", [1, 6])
def test_a_step_of_cg_with_a_callback_waits_twice(mock_gpu, columns):
    options = {"maxiter": 6, "block_size": 1}
    counts, _ = waits_between_callbacks(mock_gpu, krylovqr.block_cg, poisson(), columns, **options)
    assert counts[:-1] == [2] * 4  # the last step also asks whether A is to blame


@pytest.mark.parametrize("build", [None, "jacobi", "chebyshev", "amg"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("block_gmres", {"restart": 4, "keep": 1, "maxiter": 9}),
        ("block_gmres", {"restart": 3, "block_size": 2, "flexible": True, "maxiter": 4}),
        ("block_gmres", {"restart": 3, "orth": "hhqr", "maxiter": 4}),
        ("block_cg", {"orth": "rand_cholqr", "maxiter": 4}),
    ],
)
def test_tall_data_stays_on_the_device(mock_gpu, name, options, build):
    """No upload is as large as one column, nor are all the downloads together."""
    A, B = upload(poisson(80)), upload(random_array((80**2, 2)))
    M = getattr(preconditioners, build)(A) if build else None
    with mock_gpu.traffic() as traffic, pytest.warns(krylovqr.ConvergenceWarning, match="maxiter"):
        getattr(krylovqr, name)(A, B, M=M, rtol=1e-14, **options)
    column = B.nbytes // 2
    assert sum(traffic.downloads) < column
    assert max(traffic.uploads) < column


def test_host_input_crosses_once_each_way(mock_gpu):
    A, B = poisson(48), random_array((48**2, 2))
    with mock_gpu.traffic() as traffic, pytest.warns(krylovqr.ConvergenceWarning):
        krylovqr.block_cg(A, B, maxiter=3, device="cuda")
    arrays = B, A.data, A.indptr, A.indices
    assert sorted(size for size in traffic.uploads if size > 1000) == sorted(
        array.nbytes for array in arrays
    )
    assert [size for size in traffic.downloads if size > 1000] == [B.nbytes]


@pytest.mark.parametrize("columns", [1, 4])
def test_an_amg_cycle_never_waits(mock_gpu, columns):
    M, B = preconditioners.amg(upload(poisson(48))), upload(random_array((48**2, columns)))
    with mock_gpu.traffic() as traffic:
        M @ B
    assert (traffic.waits, traffic.uploads) == (0, [])
    assert traffic.launches.total() == 1  # the 13 products of its three levels are all small


def test_the_newton_shift_is_fused_with_the_product(mock_gpu):
    A, b = upload(convection_diffusion(24)), upload(random_array(24**2))
    with mock_gpu.traffic() as traffic:
        result = krylovqr.sstep_gmres(A, b, s=5, keep=0, rtol=1e-3)
    products = traffic.launches["product<double, double, int>"]
    assert products == result.stats.matvecs + 1  # one measures the rows
    assert traffic.launches["add<double>"] == 0


def test_the_current_device_and_stream_are_used(mock_gpu, emulated_cupy):
    """One sketch and one preconditioner serve both devices in turn."""
    cuda, orth, M = emulated_cupy.cuda, krylovqr.RandCholQR(), preconditioners.amg(poisson())
    for device in 1, 0:
        with cuda.Device(device), cuda.Stream() as stream, mock_gpu.traffic() as traffic:
            B = upload(random_array((400, 2)))
            X, info = krylovqr.block_gmres(poisson(), B, M=M, orth=orth, device="cuda")
        assert (info, X.device.id, traffic.streams) == (0, device, {stream.ptr})


def test_a_solve_gives_its_memory_back_without_the_garbage_collector(emulated_cupy, no_collector):
    A, B = upload(poisson(10)), upload(random_array((100, 2)))
    pool = emulated_cupy.get_default_memory_pool()
    for solve in krylovqr.block_gmres, krylovqr.block_cg:
        solve(A, B)  # the Gaussians stay
        before = pool.used_bytes()
        result = solve(A, B)
        assert pool.used_bytes() == before + result.x.data.mem.size
        del result


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()
