"""All that talks to MPI. It is imported only once a user has passed a communicator."""

from .reductions import MpiReductions

__all__ = ["MpiReductions"]
