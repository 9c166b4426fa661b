"""Builds libraries under NVIDIA's names, whose functions call Python's of the same name."""

import atexit
import ctypes
import functools
import importlib.util
import inspect
import mmap
import re
import struct
import subprocess
import traceback
from pathlib import Path

from toolchain import cached, compiled

from .driver import succeed

BRIDGE = Path(__file__).with_name("bridge.cpp").read_text()
IN_THE_BRIDGE = ("cudaGetDevice", "cudaSetDevice", "cuCtxGetCurrent")
LIBRARIES = {
    "nvJitLink": "libnvJitLink.so.13",
    "cublasLt": "libcublasLt.so.13",
    "cublas": "libcublas.so.13",
    "cusparse": "libcusparse.so.12",
    "cusolver": "libcusolver.so.12",
}
FAILURE = 1  # every library takes this for an error, which CuPy raises
Handler = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_char_p, ctypes.c_void_p)


def link(functions):
    """A parameter annotated ``int`` is C's, of 32 bits. The others are addresses or 64-bit sizes.

    A function returns None for success. One that is missing or raises says so on stderr, and fails.
    """
    names = [name for name in functions if not name.startswith(tuple(LIBRARIES))]
    core = _library("libcuda.so.1", names, functions, "-DCORE")
    handler = ctypes.c_void_p.in_dll(core, "handler")
    core.keep_alive = _handler(functions)
    handler.value = ctypes.cast(core.keep_alive, ctypes.c_void_p).value
    atexit.register(setattr, handler, "value", None)
    _loaded["core"] = core
    core.host_seconds.restype = ctypes.c_double

    for prefix, soname in LIBRARIES.items():
        wanted = {name for path in _extensions(prefix) for name in _symbols(path, "-Du")}
        names = sorted(name for name in {*wanted, *functions} if name.startswith(prefix))
        script = cached(
            soname, ".map", lambda path, s=soname: path.write_text(s + " {global: *;};")
        )
        _library(soname, names, functions, f"-Wl,--version-script={script}")
    _redirect_runtime(core, [*functions, *IN_THE_BRIDGE])


_loaded = {}


def host_seconds():
    """A clock that stands still while the mock works."""
    return _loaded["core"].host_seconds()


def _handler(functions):
    table = {name.encode(): (function, _words(function)) for name, function in functions.items()}

    def handle(name, words):
        try:
            if name not in table:
                raise NotImplementedError(f"the mock GPU lacks {name.decode()}")
            function, layout = table[name]
            return function(*layout.unpack(ctypes.string_at(words, layout.size))) or 0
        except Exception:
            traceback.print_exc()
            return FAILURE

    return Handler(handle)


def _words(function):
    parameters = inspect.signature(function).parameters.values()
    return struct.Struct("=" + "".join("i4x" if p.annotation is int else "q" for p in parameters))


def _library(soname, names, functions, flag):
    """What has no effect stays out of Python, whose work would cool the caller's caches."""
    code = BRIDGE + "".join(
        f"{'SUCCEED' if functions.get(name) is succeed else 'FORWARD'}({name})\n" for name in names
    )
    path = compiled(code, ["-shared", "-Wl,-Bsymbolic", f"-Wl,-soname,{soname}", flag])
    return ctypes.CDLL(path, ctypes.RTLD_GLOBAL)


def _redirect_runtime(core, names):
    """CuPy links the CUDA runtime statically: make its functions jump to ours, in memory."""
    [path] = _extensions("runtime")
    offsets, libc = _symbols(path), ctypes.CDLL(None)
    base = _address(ctypes.CDLL(path).PyInit_runtime) - offsets["PyInit_runtime"]
    for name in offsets.keys() & names:
        start = base + offsets[name]
        page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
        if libc.mprotect(
            page, 2 * mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
        ):
            raise OSError(f"cannot redirect {name}")
        jump = (
            b"\x48\xb8" + struct.pack("Q", _address(core[name])) + b"\xff\xe0"
        )  # mov rax; jmp rax
        ctypes.memmove(start, jump, len(jump))


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _extensions(name):
    """CuPy's compiled modules of this name."""
    site = Path(importlib.util.find_spec("cupy").origin).parents[1]
    return [*site.glob(f"cupy_backends/cuda/*/{name}.*.so"), *site.glob(f"cupyx/_{name}.*.so")]


@functools.cache
def _symbols(path, *flags):
    """The offset of each of a module's symbols that concern us."""
    table = subprocess.check_output(["nm", *flags, path], text=True)
    rows = re.findall(r"^(\w*) +\w (cu\w+|PyInit\w+)", table, re.MULTILINE)
    return {name: int(offset or "0", 16) for offset, name in rows}
