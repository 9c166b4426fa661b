"""Messages between ranks, which any one rank can call off.

MPI cannot interrupt a rank that waits for another. So nothing here blocks: a rank that waits also
listens for an alarm. A rank that cannot go on sends one round the ring of ranks, and all of them
meet in `Channel.call_off`, which leaves no message in flight.
"""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

_LONGEST_MESSAGE = 1 << 30  # bytes; MPI before version 4 counts in 32 bits
_EAGER_POLLS = 50  # after so many, the awaited rank may be waiting for this core
_OPERATIONS = {"sum": MPI.SUM, "max": MPI.MAX}


class Alarm(Exception):
    """Another rank cannot go on, and waits in `Channel.call_off`."""


@dataclass
class Traffic:
    """What this rank has started so far."""

    allreduces: int = 0
    allreduce_bytes: int = 0
    messages: int = 0
    message_bytes: int = 0


class Channel:
    """Private copies of a communicator, so that our messages never meet the user's."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.data, self.control = comm.Dup(), comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        self.before, self.after = (self.rank - 1) % self.size, (self.rank + 1) % self.size
        self.traffic = Traffic()
        self._reset()

    def _reset(self) -> None:
        self.started = self.completed = 0  # all-reduces
        self.latest: tuple[int, str, str] | None = None  # the length, dtype and operation of one
        self.sent: Counter[int] = Counter()  # messages, by destination
        self.expected = 0  # receives posted
        self.requests: list[MPI.Request] = []
        self.receives: list[MPI.Request] = []
        self.buffers: list[Any] = []  # MPI needs them until `wait` ends, even if the caller is gone
        self.alarm: int | None = None  # how many all-reduces its sender had completed

    def free(self) -> None:
        self.data.Free()
        self.control.Free()

    def allreduce(self, values: np.ndarray, operation: str) -> None:
        """In place. The MPI standard requires that all ranks get identical results."""
        self.traffic.allreduces += 1
        self.traffic.allreduce_bytes += values.nbytes
        self._start_allreduce(values, operation)
        self.wait()
        self.completed = self.started

    def _start_allreduce(self, values: np.ndarray, operation: str) -> None:
        self.latest = len(values), values.dtype.char, operation
        self.started += 1
        self.buffers.append(values)
        self.requests.append(self.data.Iallreduce(MPI.IN_PLACE, values, _OPERATIONS[operation]))

    def start_exchange(
        self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]
    ) -> None:
        """Start to send and to fill contiguous arrays, by rank. `wait` ends it."""
        self.buffers += outgoing, incoming
        for source, piece in _messages(incoming):
            self.expected += 1
            self.receives.append(self.data.Irecv(piece, source))
        for destination, piece in _messages(outgoing):
            self.traffic.messages += 1
            self.traffic.message_bytes += piece.nbytes
            self.sent[destination] += 1
            self.requests.append(self.data.Isend(piece, destination))

    def wait(self) -> None:
        """Return when all that was started is done, or raise `Alarm`."""
        requests = self.requests + self.receives
        for polls in itertools.count():
            if MPI.Request.Testall(requests):
                break
            if self._alarmed():
                raise Alarm
            if polls > _EAGER_POLLS and hasattr(os, "sched_yield"):
                os.sched_yield()
        self.requests, self.receives, self.buffers = [], [], []

    def _alarmed(self) -> bool:
        """An alarm from beyond the all-reduce at hand must wait: it may belong to the next call."""
        if self.alarm is None and self.control.Iprobe(self.before):
            self.alarm = self.control.recv(source=self.before)
        return self.alarm is not None and self.alarm <= self.completed

    def call_off(self, reason: Any) -> list[Any]:
        """Bring all ranks here, and return every rank's reason. The channel is then as new."""
        ringing = self.control.isend(self.completed, self.after)
        states = self.control.allgather((reason, self.started, self.latest, self.sent))
        if self.alarm is None:
            self.control.recv(source=self.before)
        reasons, started, latest, sent = zip(*states, strict=True)

        if self.started < max(started):  # an all-reduce cannot be cancelled, so join it
            length, dtype, operation = latest[started.index(max(started))]
            self._start_allreduce(np.zeros(length, dtype), operation)
        self._discard(sum(counts[self.rank] for counts in sent))
        MPI.Request.Waitall([ringing, *self.requests])
        self.control.Barrier()
        self._reset()
        return list(reasons)

    def _discard(self, addressed_here: int) -> None:
        """Withdraw the open receives, and take in every message that none has matched."""
        unmatched, status = addressed_here - self.expected, MPI.Status()
        for request in filter(None, self.receives):
            request.Cancel()
            request.Wait(status)
            unmatched += status.Is_cancelled()
        for _ in range(unmatched):
            self.data.Mprobe(status=status).Recv(np.empty(status.Get_count(), np.uint8))


def _messages(arrays: Mapping[int, np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    for rank, array in arrays.items():
        raw = array.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), _LONGEST_MESSAGE):
            yield rank, raw[start : start + _LONGEST_MESSAGE]
