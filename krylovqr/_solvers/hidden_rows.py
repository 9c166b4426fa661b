"""Finds out whether a residual passes only because large rows hide unsolved ones."""

from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .system import System


class Equilibrated(NamedTuple):
    """A residual under the weights W that give A's rows norm 1."""

    block: Tall  # W·r
    norms: np.ndarray
    b_norms: np.ndarray  # of W·b
    x_norms: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The backward error of each column, in the equilibrated system."""
        return self.norms / (self.b_norms + self.x_norms)


def hidden_residual(
    system: System, X: Tall, norms: np.ndarray, allowed: np.ndarray
) -> Equilibrated | None:
    """That of an X with these residual ``norms``, if a backward error is more than ``allowed``."""
    space, rows = system.space, system.row_sizes
    if not (rows.spread * norms > allowed * system.b_norms).any():
        return None
    if not (norms / rows.smallest > allowed * space.norms(X)).any():
        return None
    residual = equilibrated_residual(system, X)
    return residual if (residual.errors > allowed).any() else None


def equilibrated_residual(system: System, X: Tall) -> Equilibrated:
    space, W = system.space, system.row_scaling(-1)
    R, weighted = system.block(X.shape[1]), system.block(X.shape[1])
    W.apply(system.B, weighted)
    b_norms = space.norms(weighted)
    system.A.apply(X, R, -1, [(1, system.B)])
    W.apply(R, weighted)
    return Equilibrated(weighted, space.norms(weighted), b_norms, space.norms(X))
