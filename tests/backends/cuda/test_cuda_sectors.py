"""How well the kernels use memory, from traces of NVRTC's code on the mock GPU."""

import numpy as np
import pytest
import workloads

from krylovqr._backends.cuda import cuda_backend, kernels

pytestmark = [pytest.mark.usefixtures("mock_gpu"), pytest.mark.thorough]
each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def assert_efficient(usages):
    """Registers are test_real_cupy.py's concern; here shared memory must admit 1024 threads."""
    assert usages
    for name, usage in usages.items():
        assert usage.moved <= 1.5 * usage.ideal, (name, usage)
        assert 1024 // usage.threads * (usage.shared_bytes + 1024) <= 164 << 10, (name, usage)


@each_precision
@pytest.mark.parametrize("panel", workloads.PANELS)
def test_passes_over_a_panel(panel, dtype):
    usages = workloads.panel_sectors(workloads.PANELS[panel], dtype)
    assert_efficient({name: usage for name, usage in usages.items() if "fold" not in name})


@each_precision
@pytest.mark.parametrize("columns", [1, 3, 16])
@pytest.mark.parametrize("matrix", workloads.MATRICES)
def test_products(matrix, columns, dtype):
    usages = workloads.product_sectors(workloads.MATRICES[matrix](), columns, dtype)
    assert_efficient(usages)
    assert max(usage.busiest for usage in usages.values()) < 100  # even in a row of 9000


@each_precision
@pytest.mark.parametrize("step", workloads.STEPS)
def test_queued_steps(step, dtype):
    assert_efficient(workloads.step_sectors(*workloads.STEPS[step], dtype))


def test_the_count_tells_a_stride_from_a_run(mock_gpu, emulated_cupy):
    x = emulated_cupy.zeros(4 * kernels.THREADS)
    out = cuda_backend().empty((kernels.THREADS,), x.dtype)
    for view, ratio in (x[: len(out)], 1), (x[::4], 4):
        with mock_gpu.sectors(aside=[out]) as usages:
            emulated_cupy.negative(view, out)
        [usage] = usages.values()
        assert (usage.requests, usage.ideal, usage.moved) == (8, 64, 64 * ratio)
