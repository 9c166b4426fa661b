"""A strict stand-in for CuPy, whose kernels run in a thread-block emulator on the CPU.

`install` makes ``import cupy`` find it. It offers only what krylovqr and its tests use, refuses
what CuPy refuses, and counts transfers and waits. test_real_cupy.py holds it to the real thing.
"""

import sys
from contextlib import contextmanager
from types import ModuleType

from . import arrays, runtime, sparse
from .emulator import AVAILABLE, KernelError
from .machine import Device, OutOfMemoryError, machine, traffic

__all__ = ["AVAILABLE", "KernelError", "install", "installed", "machine", "modules", "traffic"]


def modules(build="fast", mutation=None):
    """Fresh modules by name, whose kernels are built as `emulator.BUILDS` says."""
    contents = {
        "cupy": {
            **arrays.functions,
            "__version__": "(stand-in)",
            "ndarray": arrays.ndarray,
            "RawModule": runtime.raw_module(build, mutation),
            "get_default_memory_pool": lambda: runtime.MemoryPool(),
        },
        "cupy.linalg": arrays.linalg,
        "cupy.cuda": {
            c.__name__: c
            for c in (Device, runtime.Stream, runtime.MemoryPool, arrays.MemoryPointer)
        },
        "cupy._core": {},
        "cupy._core.flags": {"Flags": arrays.Flags},
        "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
        "cupy.cuda.runtime": runtime.RUNTIME,
        "cupyx": {},
        "cupyx.scipy": {},
        "cupyx.scipy.sparse": {f.__name__: f for f in (*sparse.FORMATS, sparse.issparse)},
        "cupyx.scipy.sparse.linalg": {
            f.__name__: f for f in (sparse.LinearOperator, sparse.aslinearoperator, sparse.gmres)
        },
    }
    made = {}
    for name, members in contents.items():
        made[name] = ModuleType(name)
        vars(made[name]).update(members, __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(made[parent], child, made[name])
    return made


def install(build="fast", mutation=None):
    """Put the stand-in in CuPy's place for the rest of this process, and return its ``cupy``."""
    _remove_cupy()
    sys.modules.update(modules(build, mutation))
    return sys.modules["cupy"]


@contextmanager
def installed(build="fast", mutation=None):
    """`install` for the length of a ``with`` block."""
    before = _remove_cupy()
    try:
        yield install(build, mutation)
    finally:
        _remove_cupy()
        sys.modules.update(before)


def _remove_cupy():
    names = [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]
    return {name: sys.modules.pop(name) for name in names}
