"""Restarted block GMRES in s-step form. `algorithm.py` is the method; the other files serve it."""

from .options import GmresOptions
from .restarts import gmres

__all__ = ["GmresOptions", "gmres"]
