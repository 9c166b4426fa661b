"""Compiles each kernel with NVRTC on first use, and launches it on the current stream."""

from importlib import resources
from typing import Any

import numpy as np

THREADS = 256
OPTIONS = ("--std=c++17", f"-DTHREADS={THREADS}")

C_TYPES = {
    "float32": "float",
    "float64": "double",
    "complex64": "Complex<float>",
    "complex128": "Complex<double>",
    "int32": "int",
    "int64": "long long",
}
CHUNK_WIDTHS = (1, 4, 16)  # W in transforms.cu
GRAM_SIZES = (1, 2, 4)  # S in reductions.cu

_REALS = ("float", "double")
_PRODUCTS = [(S, value) for T in _REALS for S in (T, f"Complex<{T}>") for value in sorted({T, S})]

#: Every instantiation that may be launched, and its file. The tests compile them all.
INSTANCES = {
    **{f"add<{S}>": "product.cu" for S, _ in _PRODUCTS},
    **{
        f"product<{S}, {value}, {index}>": "product.cu"
        for S, value in _PRODUCTS
        for index in ("int", "long long")
    },
    **{f"count_sketch<{T}>": "sketch.cu" for T in _REALS},
    **{f"gram<{T}, {S}>": "reductions.cu" for T in _REALS for S in GRAM_SIZES},
    **{f"largest<{T}>": "reductions.cu" for T in _REALS},
    **{f"fold<{T}, {fold}>": "reductions.cu" for T in _REALS for fold in ("Sum", "Max")},
    **{
        f"{kernel}<{T}, {W}>": "transforms.cu"
        for kernel in ("combine", "solve")
        for T in _REALS
        for W in CHUNK_WIDTHS
    },
}


def source(*files: str) -> str:
    """The named ``.cu`` files as one program.

    It is ASCII, at the expense of the comments, as CuPy saves it in the locale's encoding.
    """
    folder = resources.files(__package__)
    text = "\n".join((folder / name).read_text("utf-8") for name in ("common.cuh", *files))
    return text.encode("ascii", "replace").decode()


def instance(kernel: str, *parameters: np.dtype | int | str) -> str:
    """The C++ name of a kernel with these template parameters."""
    names = (C_TYPES[p.name] if isinstance(p, np.dtype) else str(p) for p in parameters)
    return f"{kernel}<{', '.join(names)}>"


class Kernels:
    """The kernels that one device has loaded."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.loaded: dict[tuple, Any] = {}

    def launch(self, kernel: tuple, threads: int, *arguments: Any) -> None:
        """Run ``instance(*kernel)`` on at least ``threads`` threads.

        CuPy checks no types: each scalar must be a NumPy scalar of the parameter's own C type.
        """
        if threads == 0:
            return
        if kernel not in self.loaded:
            name = instance(*kernel)
            code = source(INSTANCES[name])
            module = self.cupy.RawModule(code=code, options=OPTIONS, name_expressions=[name])
            self.loaded[kernel] = module.get_function(name)
        self.loaded[kernel]((-(-threads // THREADS),), (THREADS,), arguments)
