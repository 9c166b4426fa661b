"""The CUDA runtime and driver of an imaginary A100. Everything happens at once, in order."""

import ctypes
import itertools
from ctypes import c_int, c_size_t, c_void_p

from . import ptx
from .machine import machine

INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE = 1, 2, 100
HOST_TO_DEVICE, DEVICE_TO_HOST = 1, 2
DEFAULT_SHARED_BYTES = 48 << 10
MOST_SHARED_BYTES = 163 << 10  # for a kernel that asks
#: By their numbers in cudaDeviceAttr. The others are 0.
ATTRIBUTES = {
    1: 1024,  # threads in a block
    8: DEFAULT_SHARED_BYTES,
    10: 32,  # threads in a warp
    16: 108,  # multiprocessors
    39: 2048,  # threads on a multiprocessor
    75: 8,  # compute capability
    81: 164 << 10,  # shared memory of a multiprocessor
    97: MOST_SHARED_BYTES,
    111: 1 << 10,  # shared memory that the driver takes of each block
}
MAX_DYNAMIC_SHARED_BYTES = 8  # in CUfunction_attribute

libc = ctypes.CDLL(None)
libc.free.argtypes = [c_void_p]
_numbers = itertools.count(16)
objects = {}  # by handle


def store(address, value, c_type=c_size_t):
    c_type.from_address(address).value = value


def create(handle, value=None):
    store(handle, number := next(_numbers))
    if value is not None:
        objects[number] = value


def succeed():
    pass


def cudaGetDeviceCount(count):
    store(count, machine.devices, c_int)
    return 0 if machine.devices else NO_DEVICE


def cudaDeviceGetAttribute(value, attribute: int):
    store(value, ATTRIBUTES.get(attribute, 0), c_int)


def cudaGetDeviceProperties(properties):
    """Fills in the name, totalGlobalMem, warpSize and major of a cudaDeviceProp."""
    ctypes.memmove(properties, b"Mock A100".ljust(700, b"\0"), 700)
    store(properties + 288, machine.capacity)
    store(properties + 308, ATTRIBUTES[10], c_int)
    store(properties + 360, ATTRIBUTES[75], c_int)


def cudaDriverGetVersion(version):
    store(version, 13000, c_int)


def cudaMemGetInfo(free, total):
    store(free, int(machine.capacity - machine.used))
    store(total, int(machine.capacity))


def cudaMalloc(pointer, size):
    """New memory has every bit set, which is a NaN."""
    if machine.used + size > machine.capacity or cudaHostAlloc(pointer, size):
        return OUT_OF_MEMORY
    address = c_void_p.from_address(pointer).value
    ctypes.memset(address, 255, size)
    machine.allocations[address] = size


def cudaHostAlloc(pointer, size):
    return libc.posix_memalign(c_void_p(pointer), c_size_t(512), c_size_t(size))


def cudaFree(address):
    machine.allocations.pop(address, None)
    libc.free(address)


def cudaPointerGetAttributes(attributes):
    """CuPy asks only whether a host array is pinned. None is."""
    ctypes.memset(attributes, 0, 24)


def cudaMemcpyAsync(target, source, size, kind: int, stream):
    ctypes.memmove(target, source, size)
    if kind == HOST_TO_DEVICE:
        machine.upload(size)
    elif kind == DEVICE_TO_HOST:
        machine.download(size)
    else:
        machine.launch("memcpy", stream)


def cudaMemcpy(target, source, size, kind: int):
    cudaMemcpyAsync(target, source, size, kind, 0)
    if kind == DEVICE_TO_HOST:
        machine.wait()


def cudaMemsetAsync(target, byte: int, size, stream):
    ctypes.memset(target, byte, size)
    machine.launch("memset", stream)


def cudaMemset(target, byte: int, size):
    cudaMemsetAsync(target, byte, size, 0)


def cuModuleLoadData(module, image):
    """CuPy drops the image's final zero, so anything may follow its last brace."""
    text = ctypes.string_at(image).decode("latin1")
    create(module, ptx.load(text[: text.rfind("\n}\n") + 3]))


def cuModuleGetFunction(function, module, name):
    create(function, ptx.Kernel(objects[module], ctypes.string_at(name), DEFAULT_SHARED_BYTES))


def cuFuncSetAttribute(function, attribute: int, value: int):
    kernel = objects[function]
    if attribute != MAX_DYNAMIC_SHARED_BYTES or kernel.static_bytes + value > MOST_SHARED_BYTES:
        return INVALID_VALUE
    kernel.most_dynamic_bytes = value


def cuLaunchKernel(
    function, gx: int, gy: int, gz: int, bx: int, by: int, bz: int, shared: int, stream, arguments
):
    kernel, grid, block = objects[function], (gx, gy, gz), (bx, by, bz)
    fits = bx * by * bz <= kernel.most_threads and shared <= kernel.most_dynamic_bytes
    if min(*grid, *block) < 1 or not fits:
        raise ValueError(
            f"{kernel.name} cannot run on {grid} by {block} with {shared} shared bytes"
        )
    machine.launch(kernel.name, stream)
    (machine.tracer or ptx.Kernel.run)(kernel, grid, block, shared, arguments)


_ERROR = ctypes.create_string_buffer(b"the mock GPU's error is on stderr")


def error_text():
    return ctypes.addressof(_ERROR)


def cuGetErrorString(error: int, text):
    store(text, error_text())


def _each(names, function):
    return dict.fromkeys(names.split(), function)


FUNCTIONS = {
    **{name: value for name, value in list(globals().items()) if name.startswith("cu")},
    "cudaRuntimeGetVersion": cudaDriverGetVersion,
    "cudaFreeHost": cudaFree,
    "cuGetErrorName": cuGetErrorString,
    **_each("cudaStreamSynchronize cudaDeviceSynchronize cudaEventSynchronize", machine.wait),
    **_each("cudaStreamCreate cudaStreamCreateWithFlags", lambda handle: create(handle)),
    **_each("cudaStreamCreateWithPriority cudaEventCreateWithFlags", lambda handle: create(handle)),
    **_each("cudaStreamIsCapturing cudaStreamGetFlags", lambda _, no: store(no, 0, c_int)),
    **_each("cudaDeviceCanAccessPeer", lambda no: store(no, 0, c_int)),
    **_each("cudaStreamDestroy cudaStreamWaitEvent cudaGetLastError cuModuleUnload", succeed),
    **_each("cudaEventRecord cudaEventQuery cudaEventDestroy", succeed),
}
