"""``cupy.RawModule``, streams and the memory pool."""

import functools

from krylovqr._backends.cuda import kernels

from .arrays import memory_of, ndarray
from .emulator import Pointer, Program
from .machine import CUDARuntimeError, machine


@functools.cache
def program(build):
    """All the package's kernels in one library, which compiles faster than one each."""
    files = dict.fromkeys(kernels.INSTANCES.values())
    return Program(kernels.source(*files), kernels.INSTANCES, kernels.OPTIONS, build)


def raw_module(build, mutation):
    """The class ``RawModule``. ``mutation``, if given, edits each source before it is compiled."""

    class RawModule:
        def __init__(self, code=None, *, options=(), name_expressions=None):
            self.code, self.options, self.names = code, options, name_expressions
            code.encode("ascii")  # CuPy saves the source in the locale's encoding, whatever it is

        def get_function(self, name):
            if name not in self.names:
                raise ValueError(f"{name} is not among the name expressions")
            code = mutation(self.code) if mutation else self.code
            ours = name in kernels.INSTANCES and code == kernels.source(kernels.INSTANCES[name])
            compiled = program(build) if ours else Program(code, self.names, self.options, build)
            return functools.partial(_launch, compiled.kernel(name))

    return RawModule


def _launch(kernel, grid, block, args):
    machine.launch(kernel.name)
    kernel(grid, block, [Pointer(memory_of(a)) if isinstance(a, ndarray) else a for a in args])


class Stream:
    def __init__(self, null=False, non_blocking=False):
        pass

    def __enter__(self):
        self._previous, machine.stream = machine.stream, self
        return self

    def __exit__(self, *exception):
        machine.stream = self._previous

    def synchronize(self):
        machine.wait()


class MemoryPool:
    def used_bytes(self):
        return machine.used

    def free_bytes(self):
        return 0

    def get_limit(self):
        return machine.pool_limit

    def set_limit(self, size=None):
        machine.pool_limit = size


def getDeviceCount():
    if not machine.devices:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return machine.devices


def getDeviceProperties(device):
    return {"name": b"Emulated GPU", "major": 8, "minor": 0, "totalGlobalMem": machine.capacity}


RUNTIME = {
    "CUDARuntimeError": CUDARuntimeError,
    "getDeviceCount": getDeviceCount,
    "getDeviceProperties": getDeviceProperties,
    "getDevice": lambda: machine.device,
    "memGetInfo": lambda: (machine.capacity - machine.used, machine.capacity),
    "driverGetVersion": lambda: 13000,
    "runtimeGetVersion": lambda: 13000,
}
