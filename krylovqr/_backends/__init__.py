"""Finds the backend for a call from where its arguments live."""

import functools
import warnings
from abc import ABC
from typing import Any

from .arrays import ArrayBackend as Backend
from .cuda import cuda_backend
from .memory import explains_memory
from .types import Small, Tall, Terms

__all__ = [
    "Backend",
    "Located",
    "Small",
    "Tall",
    "Terms",
    "backend_for",
    "explains_memory",
    "host_backend",
    "location",
    "on_host",
]


class Located(ABC):
    """An object of our own that says where it lives, as `location` reports it."""

    _location: str | None


def location(value: Any) -> str | None:
    """``"cuda"`` or ``"cpu"``, or None for an operator that does not say. Never imports CuPy."""
    kind: Any = type(value)
    place = _location_of_type(kind)
    return value._location if place == "own" else place


@functools.lru_cache
def _location_of_type(kind: Any) -> str | None:
    if issubclass(kind, Located):
        return "own"
    packages = {cls.__module__.partition(".")[0] for cls in kind.__mro__}
    if packages & {"cupy", "cupyx"}:
        return "cuda"
    return "cpu" if packages & {"numpy", "scipy"} or issubclass(kind, list | tuple) else None


def on_host(value: Any) -> Any:
    """A dense or sparse array, copied only if it is on a GPU."""
    return value.get() if location(value) == "cuda" else value


def backend_for(device: str | None = None, **arguments: Any) -> Backend:
    """The backend of ``device``, or else of the named arguments, which must live together."""
    if device not in (None, "cpu", "cuda"):
        raise ValueError(f"device must be None, 'cpu' or 'cuda', not {device!r}")
    places = {location(value): name for name, value in arguments.items() if value is not None}
    if "cuda" in places and device == "cpu":
        raise ValueError(f"device='cpu', but {places['cuda']} is on the GPU: call its .get() first")
    if "cuda" in places and "cpu" in places and device is None:
        raise TypeError(
            f"{places['cuda']} is on the GPU but {places['cpu']} is on the host: "
            "move one of them, or pass device='cuda'"
        )
    if device == "cuda" or "cuda" in places:
        backend = cuda_backend()
        for name, value in arguments.items():
            backend.require_on_this_device(value, name)
        return backend
    return host_backend()


@functools.cache
def host_backend() -> Backend:
    from .cpu import CpuBackend

    try:
        return CpuBackend()
    except ImportError as error:
        warnings.warn(
            f"krylovqr's compiled kernels are missing ({error}), so it runs on the much slower "
            "array backend. Reinstall with a C++17 compiler; in a source checkout, use "
            "`pip install -e .`",
            RuntimeWarning,
            stacklevel=2,
        )
        return Backend()
