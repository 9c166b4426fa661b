"""Compiles the kernels with g++, under sanitizers, and launches them with checked arguments.

The mock GPU runs what NVRTC made of a kernel, and so shows that it computes the right thing. This
shows that it breaks no rule in doing so. It works on the mock's arrays.
"""

import ctypes
import functools
import re
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from mock_gpu import machine
from toolchain import compiled

from krylovqr._backends import cuda
from krylovqr._backends.cuda import kernels

HERE = Path(__file__).parent
HEADER = (HERE / "emulator.h").read_text()

COMMON = "-fvisibility=hidden -fno-gnu-unique -fno-strict-aliasing -fcf-protection=none"
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all --param=asan-stack=0"
#: For each kind of build, the flags of the kernels and those of the emulator around them.
BUILDS = {
    "watched": ("-O1 -fsanitize=thread -fno-builtin -fno-threadsafe-statics", "-O2 -DWATCHED=1"),
    "sanitized": (f"-O1 {SANITIZERS}", f"-O1 -DWATCHED=0 {SANITIZERS}"),
}
DTYPES = {
    "int": np.int32,
    "unsigned int": np.uint32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
    "Complex<float>": np.complex64,
    "Complex<double>": np.complex128,
}


class KernelError(AssertionError):
    """A kernel broke a rule of CUDA."""


@contextmanager
def running(build, mutation=str):
    """Send the package's launches to the emulator. ``mutation`` edits each source first."""

    class RawModule:
        def __init__(self, code, options, name_expressions):
            self.code = code

        def get_function(self, name):
            if mutation(self.code) != self.code:
                return Kernel(name, mutation(self.code), (name,), build)
            everything = kernels.source(*dict.fromkeys(kernels.INSTANCES.values()))
            return Kernel(name, everything, tuple(kernels.INSTANCES), build)

    with (
        mock.patch("cupy.RawModule", RawModule),
        mock.patch.object(cuda, "_one_per_device", functools.cache(cuda.CudaBackend)),
    ):
        yield


class Kernel:
    """One of the kernels ``names``, which are compiled together as that is faster."""

    def __init__(self, name, code, names, build):
        self.name, self.library = name, _library(code, names, build)
        describe = self.library[f"kernel{names.index(name)}"]
        describe.restype = ctypes.c_void_p
        self.handle = ctypes.c_void_p(describe())
        signature = self.library.signature(self.handle).decode()
        parameters = signature.removeprefix("void (").removesuffix(")")
        self.types = re.sub(r"Chain<.*", "Chain", parameters).split(", ")  # it has a comma

    def __call__(self, grid, block, arguments, shared_mem=0):
        """An argument is a CuPy array or a NumPy scalar."""
        if len(arguments) != len(self.types):
            raise TypeError(f"{self.name} takes {len(self.types)} arguments, not {len(arguments)}")
        machine.launch(self.name)
        values = [self._bytes(i, argument) for i, argument in enumerate(arguments)]
        bounds = [bound for argument in arguments for bound in _bounds(argument)]
        error = self.library.launch(
            *(self.handle, *grid, *block, shared_mem),
            (ctypes.c_char_p * len(values))(*values),
            "float" in self.name,
            (ctypes.c_size_t * len(bounds))(*bounds),
            len(bounds) // 2,
        )
        if error:
            raise KernelError(f"{self.name}: {error.decode()}")

    def _bytes(self, i, argument):
        c_type = self.types[i]
        dtype = DTYPES.get(c_type.removesuffix("*").removesuffix(" const"))
        if c_type.endswith("*"):
            if argument is kernels.NULL:
                return bytes(8)
            if _is_array(argument) and dtype in (argument.dtype, argument.dtype.type().real.dtype):
                return argument.data.ptr.to_bytes(8, sys.byteorder)
        elif type(argument) is int and dtype is np.int64:  # as CuPy passes it
            return np.int64(argument).tobytes()
        elif isinstance(argument, np.ndarray if dtype is None else dtype):
            return argument.tobytes()
        raise TypeError(f"argument {i} of {self.name} must be {c_type}, not {type(argument)}")


def _is_array(value):
    return isinstance(value, sys.modules["cupy"].ndarray)


def _bounds(array):
    """What a kernel may touch: an array, or the allocations that a struct points into."""
    if isinstance(array, np.ndarray):
        words = array.view(np.uint64).tolist()
        spans = [(start, start + size) for start, size in machine.allocations.items()]
        return [
            x for start, end in spans if any(start <= w < end for w in words) for x in (start, end)
        ]
    if not (_is_array(array) and array.size):
        return ()
    reaches = [
        (length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)
    ]
    start = array.data.ptr + sum(min(reach, 0) for reach in reaches)
    return start, start + sum(map(abs, reaches)) + array.itemsize


@functools.cache
def _library(code, names, build):
    kernel_flags, emulator_flags = (
        [*kernels.OPTIONS, *COMMON.split(), "-U_FORTIFY_SOURCE", *flags.split()]
        for flags in BUILDS[build]
    )
    code = re.sub(r"extern __shared__ .* (\w+)\[\];", r"char* const \1 = emulator::dynamic;", code)
    for i, name in enumerate(names):
        code += (
            f"EXPORT const void* kernel{i}() {{ return emulator::Entry<{name}>::describe(); }}\n"
        )
    sources = [(HERE / name).read_text() for name in ("scheduler.cpp", "watcher.cpp")]
    objects = [
        compiled(source.replace('#include "emulator.h"', HEADER), ["-c", *emulator_flags], ".o")
        for source in sources
    ]
    objects.append(compiled(HEADER + code, ["-c", *kernel_flags], ".o"))
    path = compiled("", ["-shared", *emulator_flags, *map(str, objects), "-ldl"])
    library = ctypes.PyDLL(path)  # holds the GIL, as there is one set of fibres
    library.launch.restype = library.signature.restype = ctypes.c_char_p
    return library
