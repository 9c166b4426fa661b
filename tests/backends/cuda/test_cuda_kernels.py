"""The kernels against the array backend: on the mock GPU, or a real one under --device cuda."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from krylovqr._backends.cuda import backend as backend_module
from krylovqr._backends.cuda import cuda_backend, trials
from krylovqr._backends.cuda.trials import DTYPES, OPERATIONS, SHAPES, Shape, Trial, check

each_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)
each_operation = pytest.mark.parametrize("operation", OPERATIONS)
DOUBLE = np.dtype(float)


@each_dtype
@each_operation
def test_operations_match_the_array_backend(cupy, operation, dtype):
    for shape in SHAPES:
        check(operation, shape, dtype)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(OPERATIONS),
    st.builds(Shape, st.integers(1, 7), st.integers(0, 300), st.integers(1, 5), st.integers(1, 7)),
    st.sampled_from(DTYPES),
)
def test_operations_match_on_any_shape(cupy, operation, shape, dtype):
    check(operation, shape, dtype)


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
    for shape in Shape(1, 61, 1, 35), Shape(33, 41, 1, 1), Shape(6, 43, 2, 3):
        check(operation, shape, dtype)


def test_solve_gram_allocates_no_whole_panel(mock_gpu, emulated_cupy, monkeypatch):
    monkeypatch.setattr(backend_module, "BAND_BYTES", 1000)
    t = Trial(cuda_backend(), Shape(8, 4000, 2, 1), DOUBLE)
    V = t.panel()
    pool = emulated_cupy.cuda.MemoryPool()
    with mock_gpu.traffic() as traffic, emulated_cupy.cuda.using_allocator(pool.malloc):
        t.backend.solve_gram(V, [t.triangle()])
    assert pool.total_bytes() < V.nbytes // 3
    assert (traffic.waits, len(traffic.uploads)) == (1, 1)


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
