"""The oldest CuPy and the oldest devices on which the kernels run."""

import re
from typing import Any

OLDEST_CUPY = 13, 6
#: Compute capabilities, times ten. The queue's kernels take ``__grid_constant__`` parameters.
OLDEST_DEVICE = 70
OLDEST_DEVICE_OF_CUDA_13 = 75


class Unsupported(RuntimeError):
    """CuPy and a GPU are there, but one of them is too old."""


def require_support(cupy: Any, device: int) -> None:
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < OLDEST_CUPY:
        raise Unsupported(
            "krylovqr needs CuPy {}.{} or later, ".format(*OLDEST_CUPY)
            + f"but this is CuPy {cupy.__version__}. Upgrade it, or solve on the CPU"
        )
    facts = cupy.cuda.runtime.getDeviceProperties(device)
    capability = 10 * facts["major"] + facts["minor"]
    found = f"GPU {device} has compute capability {capability / 10} (sm_{capability})"
    if capability < OLDEST_DEVICE:
        raise Unsupported(
            f"{found}, and krylovqr's kernels need {OLDEST_DEVICE / 10} (sm_{OLDEST_DEVICE}) or "
            "later, as a V100 has. Use a newer GPU, or solve on the CPU"
        )
    if capability < OLDEST_DEVICE_OF_CUDA_13 and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        raise Unsupported(
            f"{found}, for which CUDA 13 cannot compile. Install cupy-cuda12x in place of "
            "cupy-cuda13x"
        )
