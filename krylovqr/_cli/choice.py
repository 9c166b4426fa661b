"""``--method auto``: CG where it may work, and otherwise GMRES."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arguments import gmres_flags


class Choice(NamedTuple):
    method: str
    reason: str


def choose(A: csr_array, options: Namespace) -> Choice:
    """No cheap test proves A definite. So CG gets the benefit of the doubt, and finds out."""
    if options.method != "auto":
        return Choice(options.method, "")
    if flags := gmres_flags(options):
        return Choice("gmres", f"CG cannot use {flags[0]}")
    symmetric = "Hermitian" if A.dtype.kind == "c" else "symmetric"
    if not is_hermitian(A):
        return Choice("gmres", f"the matrix is not {symmetric}")
    diagonal = A.diagonal().real
    for sign, holds in ("positive", diagonal > 0), ("negative", diagonal < 0):
        if holds.all():
            return Choice("cg", f"the matrix is {symmetric} with a {sign} diagonal")
    flaw = "both signs" if diagonal.all() else "a zero"
    return Choice("gmres", f"the matrix is {symmetric} but not definite: its diagonal has {flaw}")


def is_hermitian(A: csr_array) -> bool:
    """Whether aᵢⱼ and āⱼᵢ differ by no more than rounding, for the sizes of rows i and j."""
    gap = (A - A.T.conj()).tocoo()
    if not gap.nnz:
        return True
    noise = 100 * np.finfo(A.dtype).eps * abs(A).max(axis=1).toarray().ravel()
    return bool((abs(gap.data) <= np.minimum(noise[gap.row], noise[gap.col])).all())
