"""Whether a mass is positive definite. LOBPCG itself would notice that only by chance."""

import numpy as np

from .. import _factors
from .._backends import on_host
from .._matrix import Matrix
from .._operators import LinearMap
from .._polynomials.spectrum import hessenbergs
from .pencil import IndefiniteMass, Pencil

#: Enough for the mass matrices of low-order elements, whose scaled condition number is under 30.
LANCZOS_STEPS = 50
#: The chance that Lanczos's method overlooks an eigenvalue that is not positive.
RISK = 1e-3
#: Products that estimate the diagonal of a mass which hides its entries.
PROBES = 8


def is_lumped(mass: LinearMap) -> bool:
    """Whether a mass that `masses_of` has passed is diagonal."""
    return isinstance(mass, Matrix) and mass.entries == mass.global_rows


def masses_of(mass: LinearMap, pencil: Pencil) -> np.ndarray:
    """The diagonal, or an estimate of it, on the host. Raises unless the mass is definite."""
    assert pencil.M is not None
    if isinstance(mass, Matrix):
        masses = on_host(mass.diagonal).real
    else:
        masses = pencil.row_sizes(pencil.M, PROBES)
    if len(rows := np.flatnonzero(~(masses > 0))):
        row = pencil.space.row_offset + rows[0]
        raise IndefiniteMass(f"its diagonal is {masses[rows[0]]:.3g} in row {row}")
    if is_lumped(mass) or _passes_lanczos(pencil, masses):
        return masses
    if isinstance(mass, Matrix) and _factors.analysis(mass).fits:
        factors = _factors.factor(mass)
        if not factors.is_definite:
            raise IndefiniteMass("its Cholesky factorization breaks down")
    return masses


def _passes_lanczos(pencil: Pencil, masses: np.ndarray) -> bool:
    """False leaves it open.

    While all Ritz values θ are positive, CG's residual polynomial is at least 1 for λ ≤ 0. So its
    residual, Π β / Π θ, bounds the start's part along such an eigenvector, which is about 1/√n.
    """
    assert pencil.M is not None
    space, last = pencil.space, np.ones(0)
    for H in hessenbergs(pencil.M, 1 / masses, pencil.dtype, LANCZOS_STEPS, space.reductions):
        if np.prod(H.diagonal(-1).real / last) < RISK / np.sqrt(space.n_global):
            return True
        last = np.linalg.eigvalsh(H)
        if last[0] <= len(H) * pencil.eps:
            if last[0] < -len(H) * pencil.eps * last[-1]:
                raise IndefiniteMass
            return False
    return len(last) < LANCZOS_STEPS  # it ended in an invariant subspace
