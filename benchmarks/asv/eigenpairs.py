"""`block_eigsh` by orthogonalizer, on a problem whose basis starts out nearly dependent."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import krylovqr

from .common import DEVICES, ORTHOGONALIZERS, TINY, attributes, placed, require, wait_for

WITH_PLAIN = [*ORTHOGONALIZERS, "cholqr"]
MODES = 12


class PlainCholQR:
    """One pass, which no solver offers by name."""

    def factor(self, V: Any, context: krylovqr.Context) -> tuple[Any, Any]:
        return krylovqr.qr(V, "cholqr")


def free_bodies(size: int) -> scipy.sparse.csr_array:
    """Three boxes with no support. The preconditioner magnifies their null vectors 1e10 times."""
    boxes = (krylovqr.gallery.poisson((size, size - 1, length)) for length in (size + 1, 5, 3))
    A = scipy.sparse.block_diag(list(boxes), format="csr")
    return scipy.sparse.csr_array(A - scipy.sparse.diags_array(A @ np.ones(A.shape[0])))


class Lobpcg:
    """A breakdown of the orthogonalizer costs a Householder QR, and is counted."""

    params = (WITH_PLAIN, DEVICES)
    param_names = ("orth", "device")
    timeout = 120

    def setup(self, orth: str, device: str) -> None:
        require(device, orth)
        self.A = placed(free_bodies(6 if TINY else 26), device)

    def pairs(self, orth: str) -> krylovqr.Eigenpairs:
        chosen = PlainCholQR() if orth == "cholqr" else orth
        return krylovqr.block_eigsh(self.A, MODES, orth=chosen)

    @attributes(params=([*WITH_PLAIN, "scipy"], DEVICES), rounds=1, number=1, repeat=(1, 5, 1.0))
    def time_eigsh(self, orth: str, device: str) -> None:
        if orth == "scipy":
            scipy.sparse.linalg.eigsh(self.A, MODES, sigma=-1e-3, tol=1e-6)
        else:
            self.pairs(orth)
        wait_for(device)

    def peakmem_eigsh(self, orth: str, device: str) -> None:
        self.pairs(orth)

    @attributes(unit="steps")
    def track_steps(self, orth: str, device: str) -> int:
        return self.pairs(orth).iterations

    @attributes(unit="breakdowns")
    def track_breakdowns(self, orth: str, device: str) -> int:
        return self.pairs(orth).fallbacks
