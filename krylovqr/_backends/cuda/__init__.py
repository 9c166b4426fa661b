"""The backend for NVIDIA GPUs. Importing it does not import CuPy; asking for it does."""

import functools

from .backend import CudaBackend
from .support import Unsupported

__all__ = ["CudaBackend", "Unsupported", "cuda_backend"]

_one_per_device = functools.cache(CudaBackend)


def cuda_backend() -> CudaBackend:
    """The backend of CuPy's current device.

    Raises
    ------
    ImportError
        If CuPy is missing.
    RuntimeError
        If there is no driver or no device, or CuPy or the device is too old.
    """
    try:
        import cupy
        import cupyx.scipy.sparse
    except ImportError as error:
        raise ImportError(
            f"the GPU needs CuPy, which cannot be imported ({error}). Run "
            "`pip install 'cupy-cuda13x[ctk]'`, or 'cupy-cuda12x[ctk]' if nvidia-smi shows CUDA 12"
        ) from error
    try:
        cupy.cuda.runtime.getDeviceCount()
        device = cupy.cuda.runtime.getDevice()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise RuntimeError(
            f"CuPy finds no usable GPU ({error}). Check that nvidia-smi lists one, that its CUDA "
            "version is no older than CuPy's, and that CUDA_VISIBLE_DEVICES does not hide it; "
            "or solve on the CPU"
        ) from error
    return _one_per_device(cupy, cupyx.scipy.sparse, device)
