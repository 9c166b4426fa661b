"""`lstsq`, beside LAPACK's gelsy and a loop over SciPy's `lsmr`."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import krylovqr

from .common import DEVICES, TINY, WITH_BASELINE, attributes, placed, require, wait_for


def tomography(size: int, angles: int) -> scipy.sparse.csr_array:
    """Parallel beams through size² pixels, each of which goes to its two nearest detectors."""
    x, y = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    detectors, turns = int(1.5 * size), np.pi * np.arange(angles) / angles
    below, weight = np.divmod(np.outer(x, np.cos(turns)) + np.outer(y, np.sin(turns)), 1)
    rows = below.astype(np.int32) + detectors // 2 + detectors * np.arange(angles, dtype=np.int32)
    values, rows = np.dstack([1 - weight, weight]).ravel(), np.dstack([rows, rows + 1]).ravel()
    starts = 2 * angles * np.arange(size**2 + 1, dtype=np.int32)
    return scipy.sparse.csc_array((values, rows, starts), (angles * detectors, size**2)).tocsr()


def sinograms(A: scipy.sparse.csr_array, columns: int) -> np.ndarray:
    """Of random images, with noise."""
    rng = np.random.default_rng(0)
    B = A @ rng.random((A.shape[1], columns))
    return B + 0.01 * B.std() * rng.standard_normal(B.shape)


@functools.cache  # asv repeats the set-up before each sample
def regression(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (rows, columns)), rng.standard_normal(rows)


class Dense:
    params = (WITH_BASELINE, DEVICES)
    param_names = ("orth", "device")
    rounds, number, repeat = 1, 1, (2, 5, 1.0)

    def setup(self, orth: str, device: str) -> None:
        require(device, orth)
        self.A, self.b = (placed(M, device) for M in regression(1000 if TINY else 200_000, 50))

    def time_lstsq(self, orth: str, device: str) -> None:
        if orth == "scipy":
            scipy.linalg.lstsq(self.A, self.b, lapack_driver="gelsy")
        else:
            krylovqr.lstsq(self.A, self.b, orth=orth)
        wait_for(device)

    def peakmem_lstsq(self, orth: str, device: str) -> None:
        self.time_lstsq(orth, device)


class Tomography:
    """Eight images of 100² pixels, to about the same residual."""

    params = (["krylovqr", "scipy"], DEVICES)
    param_names = ("solver", "device")

    def setup(self, solver: str, device: str) -> None:
        require(device, solver)
        A = tomography(10 if TINY else 100, 40)
        self.A, self.B = placed(A, device), placed(sinograms(A, 8), device)

    @attributes(rounds=1, number=1, repeat=(2, 5, 1.0))
    def time_lstsq(self, solver: str, device: str) -> None:
        if solver == "scipy":
            for b in self.B.T:
                scipy.sparse.linalg.lsmr(self.A, b, damp=3, atol=1e-8, btol=0)
        else:
            krylovqr.lstsq(self.A, self.B, damp=3)
        wait_for(device)
