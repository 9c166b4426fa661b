"""Compiles CUDA C++ for the CPU with g++, and launches its kernels with checked arguments."""

import ctypes
import functools
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.array_utils import byte_bounds

HERE = Path(__file__).parent
CACHE = HERE / "__pycache__"
AVAILABLE = sys.platform == "linux" and shutil.which("g++") is not None

COMMON = "-fPIC -fvisibility=hidden -fno-gnu-unique -fno-strict-aliasing -fcf-protection=none"
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all --param=asan-stack=0"
#: For each kind of build, the flags of the kernels and those of the emulator around them.
BUILDS = {
    "fast": ("-O3", "-O2 -DWATCHED=0"),
    "watched": ("-O1 -fsanitize=thread -fno-builtin -fno-threadsafe-statics", "-O2 -DWATCHED=1"),
    "sanitized": (f"-O1 {SANITIZERS}", f"-O1 -DWATCHED=0 {SANITIZERS}"),
}
HOST = np.generic | np.ndarray
DTYPES = {
    "int": np.int32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
    "Complex<float>": np.complex64,
    "Complex<double>": np.complex128,
}


class KernelError(AssertionError):
    """A kernel broke a rule of CUDA."""


class Program:
    """The kernels ``names`` of one source."""

    def __init__(self, code, names, options, build="fast"):
        self.names = list(names)
        entries = "".join(
            f"EXPORT const void* kernel{i}() {{ return emulator::Entry<{name}>::describe(); }}\n"
            for i, name in enumerate(self.names)
        )
        self.code = code
        self.threads = int(re.search(r"-DTHREADS=(\d+)", " ".join(options))[1])
        self.library = _library(f'#include "emulator.h"\n{code}\n{entries}', options, build)

    def kernel(self, name):
        return Kernel(self, name)


class Kernel:
    def __init__(self, program, name):
        self.name, self.library, self.threads = name, program.library, program.threads
        describe = getattr(self.library, f"kernel{program.names.index(name)}")
        describe.restype = ctypes.c_void_p
        self.handle = ctypes.c_void_p(describe())
        signature = self.library.signature(self.handle).decode()
        self.types = signature.removeprefix("void (").removesuffix(")").split(", ")
        self.dtypes = [_dtype(c_type, program.code) for c_type in self.types]
        for i, (c_type, dtype) in enumerate(zip(self.types, self.dtypes, strict=True)):
            size = self.library.parameter_size(self.handle, i)
            assert size == (8 if c_type.endswith("*") else dtype.itemsize), (name, c_type)

    def __call__(self, grid, block, arguments):
        """Launch. An argument is ``Pointer(array)``, a NumPy scalar or a one-entry record array."""
        if block != (self.threads,) or len(grid) != 1 or not 0 < grid[0] < 2**31:
            raise ValueError(f"{self.name} cannot run on grid {grid} and block {block}")
        if len(arguments) != len(self.types):
            raise TypeError(f"{self.name} takes {len(self.types)} arguments, not {len(arguments)}")
        values = [self._bytes(i, argument) for i, argument in enumerate(arguments)]
        bounds = [b for a in arguments if isinstance(a, Pointer) for b in byte_bounds(a.array)]
        error = self.library.launch(
            self.handle,
            grid[0],
            (ctypes.c_char_p * len(values))(*values),
            "float" in self.name,
            (ctypes.c_size_t * len(bounds))(*bounds),
            len(bounds) // 2,
        )
        if error:
            raise KernelError(f"{self.name}: {error.decode()}")

    def _bytes(self, i, argument):
        c_type, dtype = self.types[i], self.dtypes[i]
        if c_type.endswith("*"):
            if isinstance(argument, Pointer) and argument.points_to(dtype):
                return argument.array.ctypes.data.to_bytes(8, sys.byteorder)
        elif isinstance(argument, HOST) and (argument.dtype, argument.size) == (dtype, 1):
            return argument.tobytes()
        raise TypeError(f"argument {i} of {self.name} must be {c_type}, not {argument!r}")


class Pointer:
    """A NumPy array in the role of device memory."""

    def __init__(self, array):
        self.array = array

    def points_to(self, dtype):
        return dtype in (self.array.dtype, self.array.real.dtype)

    def __repr__(self):
        return f"a pointer to {self.array.dtype}"


def _dtype(c_type, code):
    """The dtype of a parameter, or of what it points to; a struct's is read from its source."""
    name = c_type.removesuffix("*").removesuffix(" const")
    if name in DTYPES:
        return np.dtype(DTYPES[name])
    if alias := re.search(rf"using {name} = ([\w ]+);", code):
        return _dtype(alias[1], code)
    members = re.search(rf"struct {name} {{\n((?: +\w+ [\w, ]+;\n)+)", code)[1]
    fields = [
        (field, _dtype(member_type, code))
        for member_type, names in re.findall(r"(\w+) ([\w, ]+);", members)
        for field in names.split(", ")
    ]
    return np.dtype(fields, align=True)


@functools.cache
def _library(code, options, build):
    kernel_flags, emulator_flags = (
        [*options, *COMMON.split(), "-U_FORTIFY_SOURCE", *flags.split()] for flags in BUILDS[build]
    )
    objects = [
        _compiled((HERE / name).read_text(), ["-c", *emulator_flags], ".o")
        for name in ("scheduler.cpp", "watcher.cpp")
    ]
    objects.append(_compiled(code, ["-c", *kernel_flags], ".o"))
    path = _compiled("", ["-shared", *emulator_flags, *map(str, objects), "-ldl"], ".so")
    library = ctypes.PyDLL(str(path))  # holds the GIL, as there is one set of fibres
    library.launch.restype = library.signature.restype = ctypes.c_char_p
    return library


def _compiled(code, flags, suffix):
    """What g++ makes of ``code``, kept on disk for later runs and other processes."""
    inputs = repr((code, flags, (HERE / "emulator.h").read_text(), _compiler_version()))
    path = CACHE / (hashlib.sha256(inputs.encode()).hexdigest()[:24] + suffix)
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            source, output = Path(folder, "kernels.cpp"), Path(folder, "output")
            source.write_text(code)
            subprocess.run(["g++", f"-I{HERE}", source, *flags, "-o", output], check=True)
            output.replace(path)
    return path


@functools.cache
def _compiler_version():
    return subprocess.check_output(["g++", "--version"])
