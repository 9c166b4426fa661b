"""One call's communication under MPI. An error on any rank ends the call on all of them.

There are two ways out. After `fail`, the rank keeps in step with the others, because a user's
operator may communicate too, and a flag inside the next reduction tells them all. Any other error
unwinds to the `together` block around it, which sounds the channel's alarm.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from .._space.reductions import Reductions
from .channel import Alarm, Channel
from .machine import Machine


class MpiReductions(Reductions):
    """Reductions over a communicator, and exchanges between its ranks."""

    def __init__(self, comm: Any) -> None:
        super().__init__()
        shared = _Shared.of(comm)
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.channel, self.machine, self._calls = shared.channel, shared.machine, shared.calls
        self._wants_stop = False
        self._begin()

    def _begin(self) -> None:
        """A matrix's reductions serve one call after another, also after one has failed."""
        self._depth = len(self._calls)
        self._failure: BaseException | None = None  # known here, and not yet elsewhere
        #: Known everywhere. Nothing is sent any more, even if the caller catches it.
        self._ending: BaseException | None = self._calls[-1]._ending if self._calls else None

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        if self in self._calls:
            yield
            return
        self._begin()
        self._calls.append(self)
        try:
            with self.machine.shared():
                yield
            self._allreduce(np.zeros(0), "sum")  # no rank leaves while another may still fail
        except BaseException as error:
            if self._ending is not None:
                raise
            self._failure = self._failure or error
            self._call_off()
        finally:
            self._calls.pop()

    def sum(self, local: np.ndarray) -> np.ndarray:
        self.count += 1
        wide = np.promote_types(local.dtype, np.float64 if local.dtype.kind in "fc" else np.int64)
        total = self._allreduce(local.astype(wide, copy=False), "sum")
        return total.astype(local.dtype, copy=False) if local.dtype.kind in "fc" else total

    def max(self, local: np.ndarray) -> np.ndarray:
        self.count += 1
        missing = np.isnan(local)  # MPI does not say what its maximum makes of NaN
        both = np.array([np.where(missing, 0, local), missing], np.float64)
        largest, missing = self._allreduce(both, "max")
        if missing.any():
            largest = np.where(missing, np.nan, largest)
        return largest.astype(local.dtype, copy=False)

    def gather(self, local: Any) -> list[Any]:
        """Two sums, to which each rank brings zeros but for its own part: sizes, then contents."""
        self.count += 1
        raw = pickle.dumps(local)
        words = np.frombuffer(raw + bytes(-len(raw) % 8), np.int64)
        sizes = np.zeros(self.size, np.int64)
        sizes[self.rank] = len(words)
        ends = self._allreduce(sizes, "sum").cumsum()
        contents = np.zeros(ends[-1], np.int64)
        contents[ends[self.rank] - len(words) : ends[self.rank]] = words
        parts = np.split(self._allreduce(contents, "sum"), ends[:-1])
        return [pickle.loads(part.tobytes()) for part in parts]

    def fail(self, error: Exception) -> None:
        self._require_open()
        self._failure = self._failure or error

    def request_stop(self) -> None:
        self._wants_stop = True

    def start_exchange(
        self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]
    ) -> None:
        """Start to send and to fill contiguous host arrays, by rank."""
        self._require_open()
        self.channel.start_exchange(outgoing, incoming)

    def finish_exchange(self) -> None:
        self._heeding_alarm(self.channel.wait)

    def exchange(
        self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]
    ) -> None:
        self.start_exchange(outgoing, incoming)
        self.finish_exchange()

    def deliver(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        outgoing = {
            rank: np.frombuffer(pickle.dumps(parcel, protocol=5), np.uint8)
            for rank, parcel in parcels.items()
        }
        announced = self.gather({rank: len(raw) for rank, raw in outgoing.items()})
        incoming = {
            source: np.empty(sizes[self.rank], np.uint8)
            for source, sizes in enumerate(announced)
            if self.rank in sizes
        }
        self.exchange(outgoing, incoming)
        return {source: pickle.loads(raw.data) for source, raw in incoming.items()}

    def spans(self, comm: Any) -> bool:
        return self.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)

    def _allreduce(self, local: np.ndarray, operation: str) -> np.ndarray:
        """Two flags ride along: some rank has failed, and some rank wants to stop."""
        self._require_open()
        values = np.empty(local.size + 2, local.dtype)
        values[:-2] = local.reshape(-1)
        values[-2], values[-1] = self._failure is not None, self._wants_stop
        self._heeding_alarm(self.channel.allreduce, values, operation)
        if values[-2]:
            self._call_off()
        self.stop_requested = bool(values[-1])
        return values[:-2].reshape(local.shape)

    def _heeding_alarm(self, wait: Callable[..., None], *arguments: Any) -> None:
        with contextlib.suppress(Alarm):
            return wait(*arguments)
        self._call_off()

    def _require_open(self) -> None:
        if self._ending is not None:
            raise self._ending

    def _call_off(self) -> NoReturn:
        """Raise this rank's own error, or else a copy of the first rank's that has one."""
        mine = None if self._failure is None else _portable(self._failure)
        errors, depths = zip(*self.channel.call_off((mine, self._depth)), strict=True)
        error = self._failure
        if error is None:
            culprit = next(rank for rank, raw in enumerate(errors) if raw)
            error = _restored(*errors[culprit])
            error.add_note(f"This was raised on rank {culprit}.")
        # An operator may itself call krylovqr. The outermost call that any rank was in has ended.
        for call in [*self._calls[min(depths) :], self]:
            call._ending = error
        raise error


class _Shared:
    """What all calls on one communicator share. MPI keeps it, and frees the two together."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.channel = Channel(comm)
        self.machine = Machine(self.channel.control)
        self.calls: list[MpiReductions] = []  # those under way, outermost first

    @classmethod
    def of(cls, comm: Any) -> "_Shared":
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(f"comm must be a live mpi4py intracommunicator, not {comm!r}")
        shared = comm.Get_attr(_key())
        if not isinstance(shared, cls):
            shared = cls(comm)
            comm.Set_attr(_key(), shared)
        return shared


@functools.cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, shared: shared.channel.free())


def _portable(error: BaseException) -> tuple[bytes, str]:
    """An exception as a pickle, where it has one, and as text."""
    text = f"{type(error).__name__}: {error}"
    try:
        return pickle.dumps(error), text
    except Exception:
        return b"", text


def _restored(raw: bytes, text: str) -> BaseException:
    try:
        return pickle.loads(raw)
    except Exception:
        return RuntimeError(text)
