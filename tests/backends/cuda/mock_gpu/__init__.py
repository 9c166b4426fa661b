"""The real CuPy and the real NVRTC, on a mock of the driver whose device memory is the host's.

linker.py     leads CuPy's calls into NVIDIA's libraries to the Python functions of
driver.py     the runtime and the driver, and of
libraries.py  cuBLAS, cuSPARSE, cuSOLVER and Thrust, for which NumPy and SciPy stand in.
ptx.py        turns what NVRTC makes of each kernel, CuPy's and ours, into code for the CPU.
machine.py    holds the state of the devices, and counts what the host asks of them.
sectors.py    counts the memory sectors that a kernel's warps touch.
"""

import ctypes
import functools
import os
import platform
import shutil
import sys
from importlib import metadata

from toolchain import CACHE

from . import driver, libraries, linker
from .linker import host_seconds
from .machine import machine, traffic
from .sectors import sectors

__all__ = ["ENVIRONMENT", "host_seconds", "install", "machine", "missing", "sectors", "traffic"]

#: CuPy reads these when it is imported. CUB comes compiled, with no PTX to translate.
ENVIRONMENT = {
    "CUPY_COMPILE_WITH_PTX": "1",
    "CUPY_ACCELERATORS": "",
    "CUPY_NVRTC_USE_PCH": "1",
    "CUPY_CACHE_DIR": str(CACHE / "cupy"),
}


def missing():
    """What this machine lacks to run the mock, or None."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("g++"):
        return "the mock GPU needs Linux on x86-64, and g++"
    for package in "cupy-cuda13x", "nvidia-cuda-nvrtc", "nvidia-cuda-runtime":
        if not any(metadata.distributions(name=package)):
            return f"the mock GPU needs {package}: run `make cuda-tools`"
    return None


@functools.cache
def install():
    """Put the mock under CuPy for the rest of this process, and return ``cupy``."""
    os.environ.update(ENVIRONMENT)
    linker.link(driver.FUNCTIONS | libraries.FUNCTIONS)
    nvrtc = next(f for f in metadata.files("nvidia-cuda-nvrtc") if f.name == "libnvrtc.so.13")
    ctypes.CDLL(nvrtc.locate())  # CuPy 13 does not look in wheels for it
    import cupy
    import cupyx.scipy.sparse.linalg  # noqa: F401
    from cupy.cuda import thrust

    vars(thrust).update(libraries.THRUST)
    return cupy
