"""What the real CuPy and NVRTC say with no mock under them."""

import re

import mock_gpu
import pytest
import real_cupy
from real_cupy import ask

from krylovqr._backends.cuda import kernels


@pytest.fixture(scope="module", autouse=True)
def _installed(missing_cuda_tool):
    if lack := mock_gpu.missing():
        missing_cuda_tool(lack)


@pytest.mark.thorough
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_kernel_compiles_and_stays_in_registers(architecture):
    reports = ask(real_cupy.assembler_reports, architecture)
    assert reports.keys() == kernels.INSTANCES.keys()
    for name, report in reports.items():
        assert "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in report, name
        assert not re.search(r"[1-9]\d* bytes (stack|spill)|warning", report), report
        registers = int(re.search(r"Used (\d+) registers", report)[1])
        if not name.startswith("algebra"):  # which is a single block
            assert registers <= 65536 // 1024, f"{name} cannot have half of the threads resident"


@pytest.mark.thorough
def test_a_chain_does_not_read_its_own_results_through_the_read_only_cache():
    """A device would return stale values, which no emulator shows."""
    assert ask(real_cupy.global_loads, "chain<float, float>") == ["ld.global"]
    assert "ld.global.nc" in ask(real_cupy.global_loads, "product<float, float, int>")


def test_no_driver_or_device_is_explained():
    assert "nvidia-smi" in ask(real_cupy.refusal_without_a_device)
