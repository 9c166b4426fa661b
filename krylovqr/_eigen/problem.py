"""From checked arguments to eigenpairs: balance the pencil, precondition it, and iterate."""

from typing import NamedTuple

import numpy as np

from .._automatic.options import Options
from .._backends import Tall
from .._matrix import Matrix
from .._operators import LinearMap
from .iteration import Iteration, Preconditioning, fills_space, first_columns
from .mass import is_lumped, masses_of
from .pencil import Balanced, Pencil, RitzPairs
from .preconditioning import Automatic, bound
from .shifted import Shifted


class Problem(NamedTuple):
    A: LinearMap
    mass: LinearMap | None
    pencil: Pencil  # of these two
    k: int
    largest: bool


def eigenpairs(
    problem: Problem, iteration: Iteration, options: Options, X0: Tall | None
) -> tuple[RitzPairs, str]:
    """They ascend. With them comes the name of the preconditioner."""
    _, mass, pencil, k, largest = problem
    masses = None if mass is None else masses_of(mass, pencil)
    balanced = Balanced(pencil, masses, mass is None or is_lumped(mass), -1 if largest else 1)
    preconditioning = _preconditioning(problem, balanced, options)
    X0 = None if X0 is None else balanced.directions(X0)
    pairs = balanced.restored(iteration.lowest(balanced.pencil, k, preconditioning, X0))
    if largest:  # they are the lowest of −A
        values, vectors, norms = (each[..., ::-1].copy() for each in pairs[:3])
        pairs = pairs._replace(values=values, vectors=vectors, norms=norms)
    return pairs, preconditioning.name


def _preconditioning(problem: Problem, balanced: Balanced, options: Options) -> Preconditioning:
    A, mass, pencil, k, largest = problem
    if options.given_M is not None:
        return Preconditioning(bound(options.given_M, balanced), "given")
    if options.M == "none" or not isinstance(A, Matrix) or fills_space(pencil, first_columns(k)):
        # At the upper end, A − σ·M is more like M than like the identity.
        return Preconditioning(None if largest else bound(None, balanced), "none")
    masses = np.ones(A.rows) if balanced.masses is None else balanced.masses
    entries = mass if isinstance(mass, Matrix) and not is_lumped(mass) else None
    shifted = Shifted(A, -1 if largest else 1, entries, masses, pencil)
    return Automatic(shifted, balanced, options, first_columns(k))
