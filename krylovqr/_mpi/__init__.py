"""All that talks to MPI. mpi4py is imported only once a user has passed a communicator."""

from typing import Any

from .._space.reductions import Reductions


def reductions_for(comm: Any) -> Reductions:
    if comm is None:
        return Reductions()
    from .reductions import MpiReductions

    return MpiReductions(comm)
