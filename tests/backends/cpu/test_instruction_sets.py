"""The widest module that is built, and that the processor runs, is the one in use."""

import platform
import sys
from importlib.util import find_spec

import pytest

from krylovqr._backends import cpu


def test_a_build_with_only_the_portable_module_uses_it(monkeypatch):
    for name in "avx2", "avx512":
        monkeypatch.setitem(sys.modules, f"{cpu.__name__}._kernels_{name}", None)
    assert cpu.CpuBackend().instruction_set == "portable"


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="has one module")
def test_the_processor_is_seen_as_numpy_sees_it():
    from numpy._core._multiarray_umath import __cpu_features__ as has

    needs = {"avx512": ["AVX512F", "AVX512DQ", "AVX512VL"], "avx2": ["AVX2", "FMA3"]}
    built = [name for name in needs if find_spec(f"{cpu.__name__}._kernels_{name}")]
    expected = [name for name in built if all(has[feature] for feature in needs[name])]
    assert cpu.instruction_sets() == [*expected, "portable"]
