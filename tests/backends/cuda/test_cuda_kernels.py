"""The kernels against the array backend: on the mock GPU, or a real one under --device cuda."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from krylovqr._backends.cuda import backend as backend_module
from krylovqr._backends.cuda import cuda_backend, trials
from krylovqr._backends.cuda.tiling import LONGEST_SUM, fused_tiling
from krylovqr._backends.cuda.trials import DTYPES, OPERATIONS, SHAPES, Shape, Trial, check

each_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)
#: These compile many kernels, which `make test` has no time for.
SLOW = [trials.chained_products, trials.sparse_algebra, trials.coarsening]
QUICK = [operation for operation in OPERATIONS if operation not in SLOW]
each_operation = pytest.mark.parametrize(
    "operation", QUICK + [pytest.param(each, marks=pytest.mark.thorough) for each in SLOW]
)
DOUBLE = np.dtype(float)


@each_dtype
@each_operation
def test_operations_match_the_array_backend(cupy, operation, dtype):
    for shape in SHAPES:
        check(operation, shape, dtype)


@pytest.mark.parametrize("operations", [QUICK, pytest.param(SLOW, marks=pytest.mark.thorough)])
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.data(),
    st.builds(Shape, st.integers(1, 7), st.integers(0, 300), st.integers(1, 5), st.integers(1, 7)),
    st.sampled_from(DTYPES),
)
def test_operations_match_on_any_shape(cupy, operations, data, shape, dtype):
    check(data.draw(st.sampled_from(operations)), shape, dtype)


@pytest.mark.thorough
def test_a_set_up_passes_doctors_trial_on_a_full_device(cupy):
    """Among so many random rows, some are ill-conditioned."""
    check(trials.coarsening, trials.filling_shapes()[0], np.dtype(complex))


@pytest.mark.parametrize("shape", [Shape(1, 70_001, 1, 1), Shape(5, 9001, 3, 1)], ids=str)
@pytest.mark.parametrize("operation", [trials.inner, trials.largest])
def test_reductions_span_many_blocks(cupy, operation, shape):
    check(operation, shape, DOUBLE)


@pytest.mark.parametrize("operation", [trials.solve, trials.inner, trials.combine])
def test_five_hundred_columns(cupy, operation):
    check(operation, Shape(25, 19, 1, 20), DOUBLE)


@each_dtype
@pytest.mark.parametrize("operation", [trials.solve_gram, trials.combine])
def test_work_in_bands_of_rows(cupy, monkeypatch, operation, dtype):
    monkeypatch.setattr(backend_module, "BAND_BYTES", 1)
    for shape in Shape(1, 61, 1, 135), Shape(33, 41, 1, 1), Shape(6, 43, 2, 3):
        check(operation, shape, dtype)


@pytest.mark.parametrize("m", [31, 130])
def test_solve_gram_allocates_no_whole_panel(mock_gpu, emulated_cupy, monkeypatch, m):
    monkeypatch.setattr(backend_module, "BAND_BYTES", 1000)
    t = Trial(cuda_backend(), Shape(1, 4000, 1, m), DOUBLE)
    V, pool = t.panel(), emulated_cupy.cuda.MemoryPool()
    with mock_gpu.traffic() as traffic, emulated_cupy.cuda.using_allocator(pool.malloc):
        t.backend.solve_gram(V, [t.triangle()])
    assert pool.total_bytes() < V.nbytes // 3
    assert (traffic.waits, len(traffic.uploads)) == (1, 1)


@pytest.mark.parametrize(
    "shape", [Shape(31, 9000, 1, 1), Shape(31, 700, 16, 1), Shape(1, 900, 1, 100)], ids=str
)
def test_substitution_and_gram_matrix_are_one_pass(mock_gpu, shape):
    with mock_gpu.traffic() as traffic:
        check(trials.solve_gram, shape, DOUBLE)
    assert traffic.launches == {"solve_gram<double>": 2, "fold<double, Sum>": 2}


@each_dtype
def test_leading_columns_get_the_same_bits_from_either_kernel(cupy, dtype):
    """A Krylov basis is truncated after its Gram matrix was taken."""
    t = Trial(cuda_backend(), Shape(130, 20, 1, 1), dtype)
    V, R, wide, narrow = t.panel(), t.triangle(), t.panel(), t.panel(blocks=21)
    t.backend.solve(V, [R], wide)
    t.backend.solve(V[:21], [R[:, :21, :21]], narrow)
    np.testing.assert_array_equal(narrow.get(), wide[:21].get())


@pytest.mark.parametrize("m", [40, 130])
def test_single_precision_sums_are_kept_short(mock_gpu, emulated_cupy, m):
    """cuBLAS would add all the rows in float32."""
    V = emulated_cupy.ones((100, m), np.float32)
    with mock_gpu.traffic() as traffic:
        cuda_backend().inner(V, V, 1)
        cuda_backend().inner(V, V.copy(), 1)
    assert traffic.launches["fold<float, Sum>"] == 2
    tiling = fused_tiling(cuda_backend().kernels.device, 10**9, 1, 40, 40, 0, 4)
    assert 10**9 / (tiling.shares * tiling.slices) <= LONGEST_SUM


@each_dtype
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["V", "R", "pivot"])
def test_a_bad_column_spares_the_earlier_ones(cupy, dtype, poison, where):
    t = Trial(cuda_backend(), Shape(21, 30, 2, 1), dtype)
    V, R, bad = t.panel(), t.triangle(), 18
    clean = t.backend.solve_gram(V, [R, R])
    if where == "V":
        V[bad, 3] = poison
    elif where == "R":
        R[:, 2, bad] = poison
    else:
        R[:, bad, bad] = 0
    G = t.backend.solve_gram(V, [R, R])
    np.testing.assert_array_equal(G[:, :bad, :bad], clean[:, :bad, :bad])
    assert not np.isfinite(G[:, bad, bad]).any()


@each_dtype
def test_old_contents_of_out_are_not_read(cupy, dtype):
    t = Trial(cuda_backend(), Shape(1, 20, 1, 5), dtype)
    X, out = t.block(), t.block()
    for write in (
        lambda: t.backend.add(out, [(2, X)]),
        lambda: t.backend.product(t.matrix(20, 3), X, out),
        lambda: t.backend.combine(X, t.small(5, 5), out),
        lambda: t.backend.solve(X, [t.triangle()], out),
    ):
        out.fill(np.nan)
        write()
        assert np.isfinite(out.get()).all()


def test_operands_that_would_corrupt_memory_are_refused(cupy):
    t = Trial(cuda_backend(), Shape(1, 20, 1, 6), DOUBLE)
    X, Y, gpu = t.block(), t.block(), t.backend
    for message, call in {
        "C-contiguous, not": lambda: gpu.inner(X[:, :3], Y, 1),
        "block of shape": lambda: gpu.add(X, [(1, Y[:10])]),
        "not float32": lambda: gpu.product(t.matrix(20, 2), X.astype(np.float32), Y),
        "agree in rows": lambda: gpu.solve(X, [t.triangle()], Y[:10]),
        "does not map": lambda: gpu.combine(X, t.small(40, 6), Y),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_uniform_numbers_are_even_and_independent(cupy):
    x, y = (cuda_backend().uniform((50_000,), DOUBLE, seed).get() for seed in (0, 1))
    np.testing.assert_allclose(np.histogram(x, 10, (-0.5, 0.5))[0], 5000, atol=300)
    assert abs(np.corrcoef([x[1:], x[:-1], y[1:]]) - np.eye(3)).max() < 0.02
