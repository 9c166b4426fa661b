"""Many systems with one pattern, as a simulation or an optimization hands them over in turn."""

import numpy as np
import scipy.sparse as sp

from . import System, canonical
from .elements import Cantilever, navier_stokes2d, poisson_p4
from .networks import helmholtz2d


def topology() -> list[System]:
    """A design that hardens from grey to a truss."""
    body = Cantilever((210, 70))
    truss = body.lattice(23)
    return [(body.stiffness((1 - t) * 0.35 + t * truss), body.loads) for t in np.linspace(0, 1, 20)]


def newton() -> list[System]:
    """Navier-Stokes Jacobians, as the Reynolds number is raised from 100 to 1000."""
    (slow, B), (fast, _) = (navier_stokes2d(reynolds, 48) for reynolds in (100, 1000))
    slow, fast = canonical(slow), canonical(fast)
    return [((1 - t) * slow + t * fast, B) for t in np.linspace(0.01, 0.99, 10)]


def frequencies() -> list[System]:
    A, B = helmholtz2d(200)
    return [(canonical(A + shift * sp.eye_array(len(B))), B) for shift in np.linspace(0.2, 0, 10)]


def unrelated_loads() -> list[System]:
    """One matrix, and a hundred columns that arrive one by one, as in an eigensolver."""
    A, rng = canonical(poisson_p4()[0]), np.random.default_rng(0)
    return [(A, rng.standard_normal((A.shape[0], 1))) for _ in range(100)]
