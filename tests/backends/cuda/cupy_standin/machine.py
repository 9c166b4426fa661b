"""The state of the imaginary machine: two devices, their memory, and a count of the traffic."""

import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


class CUDARuntimeError(RuntimeError):
    pass


@dataclass(eq=False)
class Traffic:
    """What happened within a `traffic` block. Transfers and allocations are listed in bytes."""

    waits: int = 0
    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)
    allocations: list = field(default_factory=list)
    launches: Counter = field(default_factory=Counter)
    streams: set = field(default_factory=set)


class Machine:
    def __init__(self):
        self.devices = 2
        self.device = 0
        self.stream = None
        self.capacity = 8 << 30
        self.pool_limit = 0
        self.buffers = {}
        self.observers = []

    @property
    def used(self):
        return sum(self.buffers.copy().values())

    def reserve(self, nbytes):
        if self.used + nbytes > (self.pool_limit or self.capacity):
            raise OutOfMemoryError(f"Out of memory allocating {nbytes:,} bytes")

    def adopt(self, array):
        """Account for the buffer behind a NumPy array, if it is new."""
        owner = array if array.base is None else array.base
        if id(owner) not in self.buffers:
            self.reserve(owner.nbytes)
            self.buffers[id(owner)] = owner.nbytes
            weakref.finalize(owner, self.buffers.pop, id(owner))
            for observer in self.observers:
                observer.allocations.append(owner.nbytes)

    def wait(self):
        for observer in self.observers:
            observer.waits += 1

    def upload(self, nbytes):
        """CuPy copies through a pinned buffer, and does not wait."""
        for observer in self.observers:
            observer.uploads.append(nbytes)

    def download(self, nbytes):
        self.wait()
        for observer in self.observers:
            observer.downloads.append(nbytes)

    def launch(self, name):
        for observer in self.observers:
            observer.launches[name] += 1
            observer.streams.add(self.stream)


machine = Machine()


class Device:
    id = None

    def __init__(self, device=None):
        self.id = machine.device if device is None else device

    def __enter__(self):
        self._previous, machine.device = machine.device, self.id
        return self

    def __exit__(self, *exception):
        machine.device = self._previous

    def synchronize(self):
        machine.wait()


@contextmanager
def traffic():
    observer = Traffic()
    machine.observers.append(observer)
    try:
        yield observer
    finally:
        machine.observers.remove(observer)
