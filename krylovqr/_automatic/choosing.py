"""Reconciles the rules with what the user has named, and with operators that hide their entries."""

import functools
from typing import Any

import numpy as np

from .. import preconditioners
from .._backends.threads import serial_blas
from .._operators import Bindable, Operator
from .._solvers.system import System
from .matrix import Matrix
from .options import Options
from .plan import Plan
from .rules import Rules, plans_around


def needs_probe(matrix: Matrix, options: Options) -> bool:
    """Whether the plans must wait for a B, which tells where an operator may be tried out."""
    return options.named_method is None and (matrix.survey is None or options.given_M is not None)


def chosen_plans(
    matrix: Matrix, options: Options, on_gpu: bool, system: System | None
) -> list[Plan]:
    A, method, M, near_null = matrix.survey, options.named_method, options.M, options.near_null
    if near_null is not None and matrix.order is not None:
        near_null = near_null[matrix.order]
    if A and options.chooses_M:
        return Rules(A, near_null, method).plans(on_gpu)

    name = "none" if M is None or options.chooses_M else M if isinstance(M, str) else "given"
    hermitian = A.is_hermitian if A else bool(system and _is_hermitian(system, system.A))
    if name == "given":
        hermitian &= bool(system and system.M and _is_hermitian(system, system.M))
        hermitian &= not (isinstance(M, Bindable) and M._not_for_cg)
    definite = hermitian and (A is None or A.is_definite)
    if name in ("schur", "ilu", "lu") or (name not in ("none", "given") and not definite):
        hermitian = definite = False

    @functools.cache
    def build() -> Any:
        if name in ("none", "given"):
            return options.given_M
        if A:
            first = method or ("cg" if definite else "gmres")
            return Rules(A, near_null, method).plan(first, name, "").build()
        keywords = {"comm": options.comm} if name == "chebyshev" else {}
        return getattr(preconditioners, name)(matrix.source.A, **keywords)

    return plans_around(name, build, method, hermitian, definite)


def _is_hermitian(system: System, operator: Operator) -> bool:
    """Compares uᴴ·A·v with the conjugate of vᴴ·A·u, for random u and v."""
    space = system.space
    with space.reductions.together(), serial_blas, np.errstate(all="ignore"):
        random = np.random.default_rng(space.row_offset).standard_normal((space.n, 2))
        U, images = space.backend.asarray(random, system.B.dtype), system.block(2)
        operator.apply(U, images)
        form, size = space.inner(U, images, 1)[0], space.norms(images).max()
        return bool(abs(form - form.conj().T).max() <= np.sqrt(system.eps) * size)
