"""The state of the imaginary machine: two devices, their memory, and a count of the traffic."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Traffic:
    """What the host asked of the devices. Transfers are listed in bytes.

    Library calls, fills and copies within a device count as launches.
    """

    waits: int = 0
    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)
    launches: Counter = field(default_factory=Counter)
    streams: set = field(default_factory=set)


class Machine:
    def __init__(self):
        self.devices = 2
        self.capacity = 8 << 30
        self.allocations = {}  # bytes, by address
        self.observers = []
        self.tracer = None  # runs each kernel in the driver's place; see sectors.py

    @property
    def used(self):
        return sum(self.allocations.copy().values())

    def wait(self):
        for observer in self.observers:
            observer.waits += 1

    def upload(self, nbytes):
        for observer in self.observers:
            observer.uploads.append(nbytes)

    def download(self, nbytes):
        for observer in self.observers:
            observer.downloads.append(nbytes)

    def launch(self, name, stream=None):
        for observer in self.observers:
            observer.launches[name] += 1
            if stream is not None:
                observer.streams.add(stream)


machine = Machine()


@contextmanager
def traffic():
    observer = Traffic()
    machine.observers.append(observer)
    try:
        yield observer
    finally:
        machine.observers.remove(observer)
