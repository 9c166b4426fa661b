"""The one seam between processes: nothing on one process, an all-reduce under MPI."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np


class Reductions:
    """Combines small host arrays over the processes of one call, and counts how often.

    This class serves a single process. Its MPI subclass returns the same bits on every rank.
    """

    comm: Any = None  # the mpi4py communicator, under MPI

    def __init__(self) -> None:
        self.rank = 0
        self.size = 1
        self.count = 0
        self.stop_requested = False

    def sum(self, local: np.ndarray) -> np.ndarray:
        self.count += 1
        return local

    def max(self, local: np.ndarray) -> np.ndarray:
        """NaN on any process gives NaN."""
        self.count += 1
        return local

    def gather(self, local: Any) -> list[Any]:
        """Every process's small object, in rank order."""
        self.count += 1
        return [local]

    def deliver(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Send objects to ranks that do not expect them; returns those sent here, in rank order."""
        return dict(parcels)

    def exchange(
        self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]
    ) -> None:
        """Send and fill contiguous host arrays, by rank. Both ends know their sizes."""
        for rank, array in incoming.items():
            array[...] = outgoing[rank]

    def spans(self, comm: Any) -> bool:
        """Whether ``comm`` has the same ranks in the same order."""
        return False

    def fail(self, error: Exception) -> None:
        """Raise ``error``: here at once, under MPI on all ranks at the next reduction."""
        raise error

    def request_stop(self) -> None:
        """Set ``stop_requested``: here at once, under MPI on all ranks at the next reduction."""
        self.stop_requested = True

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in this block on one process is raised on all, wherever in it they are.

        Under MPI, ranks on one machine share its cores within it, and leave it together.
        """
        yield
