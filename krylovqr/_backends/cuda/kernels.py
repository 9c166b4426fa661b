"""Compiles each kernel with NVRTC on first use, and launches it on the current stream."""

from importlib import resources
from typing import Any, NamedTuple

import numpy as np

THREADS = 256
BLOCK = (THREADS,)
#: A kernel's null pointer. For None, CuPy 13 passes an arbitrary address.
NULL = np.uint64(0)
RESIDENT_THREADS = 1024  # that KERNEL in common.cuh lets a multiprocessor hold
WIDE_THREADS = 512  # in a block of solve_gram.cu
WINDOW = 8 * THREADS  # products that a block of sparse.cuh holds at once
PIECE = 256  # entries in a piece of a long row there
MOST_UPDATES = 7  # in one pass of passes.cu: all that end a step of MINRES
MOST_LINKS = 16  # products in one launch of chain.cu
PROGRAM_WORDS = 48  # in one launch of algebra.cu
_MACROS = {
    "THREADS": THREADS,
    "WIDE_THREADS": WIDE_THREADS,
    "WINDOW": WINDOW,
    "PIECE": PIECE,
    "MOST_UPDATES": MOST_UPDATES,
    "MOST_LINKS": MOST_LINKS,
    "PROGRAM_WORDS": PROGRAM_WORDS,
}
OPTIONS = ("--std=c++17", *(f"-D{name}={value}" for name, value in _MACROS.items()))
HEADERS = ("common.cuh", "sparse.cuh", "queue.cuh")
DEFAULT_SHARED_BYTES = 48 << 10  # a kernel must ask for more
STATIC_BYTES = 256  # allowed for what a kernel that asks declares besides

C_TYPES = {
    "float32": "float",
    "float64": "double",
    "complex64": "Complex<float>",
    "complex128": "Complex<double>",
    "int32": "int",
    "int64": "long long",
}
CHUNK_WIDTHS = {"combine": (1, 4, 16), "solve": (1, 8)}  # W in transforms.cu
GRAM_SIZES = (1, 2, 4)  # S in reductions.cu

_REALS = ("float", "double")
_PRODUCTS = [(S, value) for T in _REALS for S in (T, f"Complex<{T}>") for value in sorted({T, S})]
_ROW_LOOPS = (
    *("count_faults", "merge_rows", "copy_rows", "scale_rows", "row_products", "summarize"),
    *("strong_couplings", "smooth_aggregates", "fit_vectors"),
)

#: Every instantiation that may be launched, and its file. The tests compile them all.
INSTANCES = {
    **{f"add<{S}>": "product.cu" for S, _ in _PRODUCTS},
    **{
        f"{kernel}<{S}, {value}, {index}>": file
        for kernel, file in (("product", "product.cu"), ("product_inner", "passes.cu"))
        for S, value in _PRODUCTS
        for index in ("int", "long long")
    },
    **{f"chain<{S}, {value}>": "chain.cu" for S, value in _PRODUCTS},
    **{f"update<{S}>": "passes.cu" for S, _ in _PRODUCTS},
    **{f"algebra<{W}>": "algebra.cu" for W in ("double", "Complex<double>")},
    **{f"count_sketch<{T}>": "sketch.cu" for T in _REALS},
    **{f"gram<{T}, {S}>": "reductions.cu" for T in _REALS for S in GRAM_SIZES},
    **{f"solve_gram<{T}>": "solve_gram.cu" for T in _REALS},
    **{f"largest<{T}>": "reductions.cu" for T in _REALS},
    **{f"fold<{T}, {fold}>": "reductions.cu" for T in _REALS for fold in ("Sum", "Max")},
    **{
        f"{kernel}<{T}, {W}>": "transforms.cu"
        for kernel, widths in CHUNK_WIDTHS.items()
        for T in _REALS
        for W in widths
    },
    **{f"{kernel}<{V}>": "rows.cu" for kernel in _ROW_LOOPS for V in ("double", "Complex<double>")},
    **{f"{kernel}<double>": "rows.cu" for kernel in ("neighbours_max", "truncate_rows", "noise")},
    "join_strongest<int>": "rows.cu",
}


def source(*files: str) -> str:
    """The named ``.cu`` files as one program.

    It is ASCII, at the expense of the comments, as CuPy saves it in the locale's encoding.
    """
    folder = resources.files(__package__)
    text = "\n".join((folder / name).read_text("utf-8") for name in (*HEADERS, *files))
    return text.encode("ascii", "replace").decode()


def instance(kernel: str, *parameters: np.dtype | int | str) -> str:
    """The C++ name of a kernel with these template parameters."""
    names = (C_TYPES[p.name] if isinstance(p, np.dtype) else str(p) for p in parameters)
    return f"{kernel}<{', '.join(names)}>"


class Device(NamedTuple):
    """What launches are sized by."""

    multiprocessors: int
    shared_bytes: int  # the most that each of two resident blocks can have

    @property
    def resident_blocks(self) -> int:
        return self.multiprocessors * RESIDENT_THREADS // THREADS

    @classmethod
    def current(cls, cupy: Any) -> "Device":
        facts = cupy.cuda.Device().attributes
        half = (
            facts["MaxSharedMemoryPerMultiprocessor"] // 2 - facts["ReservedSharedMemoryPerBlock"]
        )
        return cls(facts["MultiProcessorCount"], max(half, DEFAULT_SHARED_BYTES) - STATIC_BYTES)


class Kernels(dict[tuple, Any]):
    """The kernels that one device has loaded, by the arguments of `instance`.

    CuPy checks no types: each scalar must be a NumPy scalar of the parameter's own C type.
    """

    def __init__(self, cupy: Any) -> None:
        self.cupy, self.device = cupy, Device.current(cupy)

    def __missing__(self, kernel: tuple) -> Any:
        name = instance(*kernel)
        code = source(INSTANCES[name])
        module = self.cupy.RawModule(code=code, options=OPTIONS, name_expressions=[name])
        function = module.get_function(name)
        if kernel[0] == "solve_gram":
            function.max_dynamic_shared_size_bytes = self.device.shared_bytes
        return self.setdefault(kernel, function)

    def launch(self, kernel: tuple, threads: int, *arguments: Any) -> None:
        """Run a kernel on at least so many threads."""
        if threads:
            self[kernel]((-(-threads // THREADS),), BLOCK, arguments)
