"""`block_eigsh`, told nothing, beside solvers that are given what they need."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

import krylovqr

from .race.pardiso import ANALYSE, SUBSTITUTE, Pardiso
from .systems.elements import Cantilever
from .tables import Cell, Table
from .timing import NoTime, Options, fastest, peak_bytes

MODES, RTOL = 20, 1e-6

Pairs = tuple[np.ndarray, np.ndarray]


def primme_with_amg(A: sp.csr_array, mass: None, largest_value: float) -> Pairs:
    """Its tolerance is relative to ‖A‖. Blocks of four were faster than of one or eight."""
    try:
        import primme
    except ImportError:
        raise NoTime("absent") from None
    tol, T = RTOL * largest_value / abs(A).sum(axis=1).max(), krylovqr.preconditioners.amg(A)
    method = "PRIMME_DEFAULT_MIN_MATVECS"
    return primme.eigsh(A, MODES, which="SA", OPinv=T, tol=tol, maxBlockSize=4, method=method)


def eigsh_with_pardiso(A: sp.csr_array, mass: sp.csr_array, largest_value: float) -> Pairs:
    pardiso = Pardiso("definite", A.dtype)
    matrix, phases = pardiso.converted(A), iter([ANALYSE])

    def solve(b: np.ndarray) -> np.ndarray:
        return pardiso.run(next(phases, SUBSTITUTE), matrix, np.asfortranarray(b.reshape(-1, 1)))

    inverse = LinearOperator(A.shape, solve, dtype=A.dtype)
    return eigsh(A, MODES, mass, sigma=0, OPinv=inverse, tol=RTOL)


def cantilever(*cells: int) -> tuple[sp.csr_array, sp.csr_array]:
    """With lumped masses that grow towards the free end."""
    K = Cantilever(cells).stiffness(np.ones(cells))
    return K, sp.diags_array(np.linspace(1, 2, K.shape[0])).tocsr()


CASES: dict[str, tuple[Callable[[], tuple], Callable[..., Pairs]]] = {
    "60³ Laplacian": (lambda: (krylovqr.gallery.poisson((60, 60, 60)), None), primme_with_amg),
    "Elastic beam": (partial(cantilever, 70, 11, 11), eigsh_with_pardiso),
    "Elastic cube": (partial(cantilever, 21, 21, 21), eigsh_with_pardiso),
}
PEERS = {primme_with_amg: "PRIMME with `amg`", eigsh_with_pardiso: "`eigsh` with PARDISO"}


def against_peers(options: Options) -> Table:
    """A peer's time counts only if it finds the same values."""
    table = Table(["Problem", "Rows", "Seconds", "Memory, in n·k", "Peer", "Speed-up"])
    for name, (make, peer) in options.chosen(CASES):
        table.add(name, *_compare(*make(), peer, rounds=1 if options.once else 3))
    return table


def _compare(
    A: sp.csr_array, mass: sp.csr_array | None, peer: Callable[..., Pairs], rounds: int
) -> list[Cell]:
    values = {}

    def ours() -> None:
        values["ours"] = krylovqr.block_eigsh(A, MODES, mass).values

    def theirs() -> None:
        values["theirs"] = np.sort(peer(A, mass, values["ours"][-1])[0])

    memory = peak_bytes(ours) / (8 * A.shape[0] * MODES)
    speed_up: Cell
    try:
        seconds, other = fastest(ours, theirs, rounds=rounds, pause=0.2)
        agree = np.allclose(values["ours"], values["theirs"], rtol=RTOL, atol=0)
        speed_up = other / seconds if agree else "values differ"
    except NoTime as reason:
        (seconds,), speed_up = fastest(ours, rounds=rounds), str(reason)
    return [A.shape[0], seconds, memory, PEERS[peer], speed_up]
