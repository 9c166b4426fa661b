"""``--method auto``: CG where it may work, and otherwise GMRES."""

from argparse import Namespace
from typing import NamedTuple

from .._matrix import Matrix
from .arguments import gmres_flags


class Choice(NamedTuple):
    method: str
    reason: str


def choose(A: Matrix, options: Namespace) -> Choice:
    """No cheap test proves A definite. So CG gets the benefit of the doubt, and finds out."""
    if options.method != "auto":
        return Choice(options.method, "")
    if flags := gmres_flags(options):
        return Choice("gmres", f"CG cannot use {flags[0]}")
    symmetric = "Hermitian" if A.dtype.kind == "c" else "symmetric"
    if A.symmetry != "hermitian":
        return Choice("gmres", f"the matrix is not {symmetric}")
    diagonal = A.diagonal.real
    for sign, holds in ("positive", diagonal > 0), ("negative", diagonal < 0):
        if holds.all():
            return Choice("cg", f"the matrix is {symmetric} with a {sign} diagonal")
    flaw = "both signs" if diagonal.all() else "a zero"
    return Choice("gmres", f"the matrix is {symmetric} but not definite: its diagonal has {flaw}")
