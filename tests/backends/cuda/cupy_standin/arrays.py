"""``cupy.ndarray`` and the functions on it: NumPy behind a wall that host arrays cannot cross."""

import operator
from dataclasses import dataclass

import numpy as np

from .machine import Device, machine

#: The functions and methods on offer, with the keywords that each may be given.
UFUNCS = "abs absolute add conj conjugate divide isfinite isnan maximum multiply sqrt subtract"
FUNCTIONS = {
    **dict.fromkeys(UFUNCS.split(), "out"),
    **dict.fromkeys(["zeros", "ones", "zeros_like"], "dtype order"),
    **dict.fromkeys(["stack", "concatenate"], "axis"),
    **dict.fromkeys(["asfortranarray", "arange", "eye"], "dtype"),
    **dict.fromkeys(["hstack", "where", "matmul", "copyto", "triu"], ""),
}
METHODS = {
    **dict.fromkeys(["all", "any", "max", "min", "sum"], "axis"),
    **dict.fromkeys(["conj", "diagonal", "dot", "fill", "reshape", "transpose", "view"], ""),
    "astype": "order copy",
    "copy": "order",
    "ravel": "order",
}


@dataclass
class MemoryPointer:
    ptr: int


@dataclass
class Flags:
    """Unlike NumPy's, it has no ``writeable``."""

    c_contiguous: bool
    f_contiguous: bool


class ndarray:
    __module__ = "cupy"
    __slots__ = ("_device", "_memory")
    __hash__ = None
    __array_priority__ = 100

    def __init__(self, memory, device=None):
        if memory.dtype.char not in "?bhilqBHILQefdFD":
            raise ValueError(f"Unsupported dtype {memory.dtype}")
        machine.adopt(memory)
        self._memory, self._device = memory, machine.device if device is None else device

    @property
    def data(self):
        return MemoryPointer(self._memory.ctypes.data if self.size else 0)

    @property
    def device(self):
        return Device(self._device)

    @property
    def flags(self):
        return Flags(self._memory.flags.c_contiguous, self._memory.flags.f_contiguous)

    def get(self, order="C"):
        machine.download(self.nbytes)
        return self._memory.copy(order)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *arguments, **keywords):
        """As in CuPy, ``numpy.f(array)`` is ``cupy.f(array)``."""
        if method != "__call__" or ufunc.__name__ not in functions:
            return NotImplemented
        return functions[ufunc.__name__](*arguments, **keywords)

    def __array_function__(self, function, types, arguments, keywords):
        if function.__name__ not in functions:
            return NotImplemented
        return functions[function.__name__](*arguments, **keywords)

    def __len__(self):
        return len(self._memory)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        index = _index(index)
        ellipsis = () if any(part is ... for part in index) else (...,)  # a view, never a scalar
        return ndarray(self._memory[index + ellipsis], self._device)

    def __setitem__(self, index, value):
        _on_device(operator.setitem, self, _Passed(_index(index)), value)

    def __repr__(self):
        return f"<device array {self.shape} of {self.dtype}>"


class _Passed:
    """An argument that is not an operand."""

    def __init__(self, value):
        self.value = value


def memory_of(value):
    """An operand as NumPy should see it. Host arrays and other devices' arrays are refused."""
    if isinstance(value, ndarray):
        if value._device != machine.device:
            raise ValueError(f"the array is on device {value._device}, not the current one")
        return value._memory
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, list | tuple):
        return type(value)(map(memory_of, value))
    return value.value if isinstance(value, _Passed) else value


def _index(index):
    """CuPy uploads an index from the host, and waits to learn the size of a mask."""
    parts = []
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, list | np.ndarray):
            part = asarray(np.asarray(part, None if len(part) else int))
        if isinstance(part, ndarray) and part.dtype == bool:
            machine.wait()
        parts.append(memory_of(part))
    return tuple(parts)


def _on_device(function, *arguments, **keywords):
    with np.errstate(all="ignore"):  # a device raises no floating-point warnings
        result = function(*memory_of(arguments), **{k: memory_of(v) for k, v in keywords.items()})
    if isinstance(result, tuple):
        return tuple(map(ndarray, result))
    if arguments and isinstance(arguments[0], ndarray) and result is arguments[0]._memory:
        return arguments[0]
    return None if result is None else ndarray(np.asarray(result))


def _elementwise(function, *arguments, **keywords):
    if any(isinstance(argument, list | tuple) for argument in arguments):
        raise TypeError("Unsupported type <class 'list'>")
    return _on_device(function, *arguments, **keywords)


def _offer(function, allowed):
    run = _elementwise if isinstance(function, np.ufunc) else _on_device

    def offered(*arguments, **keywords):
        if unknown := keywords.keys() - allowed.split():
            raise TypeError(f"the stand-in's {function.__name__} does not take {unknown}")
        return run(function, *arguments, **keywords)

    offered.keywords = allowed.split()
    return offered


def _operator(name):
    def method(self, *other):
        if other and not isinstance(
            other[0], ndarray | np.ndarray | np.generic | int | float | complex
        ):
            return NotImplemented
        return _on_device(getattr(np.ndarray, name), self, *other)

    return method


for _name in ("shape", "dtype", "ndim", "size", "strides", "itemsize", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_memory.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(lambda a, n=_name: ndarray(getattr(a._memory, n), a._device)))
for _name, _allowed in METHODS.items():
    setattr(ndarray, _name, _offer(getattr(np.ndarray, _name), _allowed))
for _type in (bool, int, float, complex):
    setattr(ndarray, f"__{_type.__name__}__", lambda a, convert=_type: convert(a.item()))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    for _side in ("", "r", "i"):
        setattr(ndarray, f"__{_side}{_name}__", _operator(f"__{_side}{_name}__"))
for _name in ("matmul", "rmatmul", "neg", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))


def empty(shape, dtype=float, order="C"):
    """Memory from the pool holds old data. Here every bit is set, which is a NaN."""
    machine.reserve(np.prod(shape, dtype=object) * np.dtype(dtype).itemsize)
    memory = np.empty(shape, dtype, order)
    memory.ravel("K").view(np.uint8).fill(255)
    return ndarray(memory)


def empty_like(prototype, dtype=None, order="C"):
    return empty(prototype.shape, dtype or prototype.dtype, order)


def array(obj, dtype=None, order="K"):
    if isinstance(obj, ndarray):  # from any device
        with np.errstate(all="ignore"):
            return ndarray(np.array(obj._memory, dtype, order=order))
    memory = np.array(obj, dtype, order=order)
    machine.upload(memory.nbytes)
    return ndarray(memory.astype(memory.dtype.newbyteorder("="), copy=False))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray) and a._device == machine.device:
        return _on_device(np.asarray, a, dtype, order)
    return array(a, dtype, order or "K")


def asnumpy(a, order="C"):
    return a.get(order) if isinstance(a, ndarray) else np.asarray(a, order=order)


def _ascontiguousarray(a, dtype=None):
    if not isinstance(a, ndarray):
        raise TypeError(f"Argument 'a' has incorrect type {type(a)}")
    return _on_device(np.ascontiguousarray, a, dtype)


def _qr(a, mode="reduced"):
    """cuSOLVER's factors are in Fortran order."""
    factors = _on_device(np.linalg.qr, a, mode)
    if mode == "r":
        return factors
    return tuple(f.copy(order="F") if f.ndim == 2 else f for f in factors)


def _cholesky(a):
    """Failure gives NaN, not an exception."""
    try:
        return _on_device(np.linalg.cholesky, a)
    except np.linalg.LinAlgError:
        return a * np.nan


functions = {name: _offer(getattr(np, name), allowed) for name, allowed in FUNCTIONS.items()}
functions |= {f.__name__: f for f in (empty, empty_like, array, asarray, asnumpy)}
functions["ascontiguousarray"] = _ascontiguousarray
linalg = {"norm": _offer(np.linalg.norm, "axis"), "qr": _qr, "cholesky": _cholesky}
