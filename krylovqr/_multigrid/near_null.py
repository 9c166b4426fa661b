"""Finds the vectors that a matrix nearly annihilates, whatever the units of its rows."""

import numpy as np
from pyamg import amg_core

from .._matrix import Symmetry
from .._mpi.shard import Shard
from .grid import has_both_signs

#: Row sums of both signs that average more than this, relative to the diagonal, are no mass term.
ROUGH = 1e-3
ANNIHILATED = 1e-5  # a relative row sum that small is zero to the digits that files hold
RELAXATIONS = 4  # symmetric Gauss-Seidel sweeps
#: On a GPU these take their place. A sweep smooths as much as four undamped steps of Jacobi's, and
#: with row sums of moduli near 2 the weight damps each step by 3/4.
JACOBI_STEPS, JACOBI_WEIGHT = 22, 1.5
SMALLEST_SHARE = 1e-6  # of its first guess that relaxation may leave in an entry


def scaling(A: Shard, symmetry: Symmetry, given: np.ndarray | None) -> np.ndarray | None:
    """A vector without zeros that A nearly annihilates, or None if the constant will do."""
    guess = first_guess(A, symmetry) if given is None else given
    if guess is None:
        return None
    units = relaxed(A, guess[:, None], symmetry)[:, 0]
    lost = ~(abs(units) > SMALLEST_SHARE * abs(guess)) | np.isinf(units)
    units = np.where(lost, SMALLEST_SHARE * guess, units)
    return units / A.largest(abs(units))


def first_guess(A: Shard, symmetry: Symmetry) -> np.ndarray | None:
    """None unless the row sums are rough; then the power of the diagonal that leaves the least.

    With |D|^(−1/2) a matrix was scaled on both sides, and with D⁻¹ in its columns.
    """
    diagonal = A.summary.diagonal
    flipped = symmetry == "nonsymmetric" and has_both_signs(A, diagonal.real)
    if not (flipped or _is_rough(A, A.summary.sums)):
        return None
    guesses = [A.xp.ones(A.rows), 1 / np.sqrt(abs(diagonal))]
    if symmetry == "nonsymmetric":
        guesses += [abs(diagonal) / diagonal] if flipped or diagonal.dtype.kind == "c" else []
        guesses += [1 / diagonal]
    sums = [A.summary.sums] + [A.times(guess) / (diagonal * guess) for guess in guesses[1:]]
    misfits = np.array([A.total(np.fmin(abs(each), 1)) for each in sums])
    best = int(np.argmax(misfits <= 1.01 * misfits.min()))  # the simplest of those that tie
    return None if best == 0 and _mostly_vanish(A, abs(sums[0])) else guesses[best]


def relaxed(A: Shard, B: np.ndarray, symmetry: Symmetry = "hermitian") -> np.ndarray:
    """B after some relaxation on A·B = 0, unless that already holds in most rows."""
    B = B.astype(A.local.dtype)
    sizes = abs(A.summary.diagonal) * abs(B).max(axis=1)
    if _mostly_vanish(A, abs(A.times(B)).max(axis=1) / sizes):
        return B
    return _by_jacobi(A, B, symmetry) if A.is_on_device else _by_gauss_seidel(A, B)


def _by_jacobi(A: Shard, B: np.ndarray, symmetry: Symmetry) -> np.ndarray:
    """Each row is divided by its sum of moduli, taken in units in which A should be balanced."""
    diagonal, ones = A.summary.diagonal, A.xp.ones(A.rows)
    units = abs(B[:, 0]) if symmetry == "nonsymmetric" else 1 / np.sqrt(abs(diagonal))
    moduli = A.with_values(abs(A.local.data)).times(units) / (abs(diagonal) * units)
    step = A.scaled(-JACOBI_WEIGHT / (moduli * diagonal), ones, shift=ones)
    for _ in range(JACOBI_STEPS):
        B = step.times(B)
    return B


def _by_gauss_seidel(A: Shard, B: np.ndarray) -> np.ndarray:
    """In place."""
    arrays, zero = (A.local.indptr, A.local.indices, A.local.data), np.zeros(A.rows, B.dtype)
    for column in B.T:
        for _ in range(RELAXATIONS):
            x = np.ascontiguousarray(A.with_ghosts(column))  # the ghosts stay as they are
            amg_core.gauss_seidel(*arrays, x, zero, 0, A.rows, 1)
            amg_core.gauss_seidel(*arrays, x, zero, A.rows - 1, -1, -1)
            column[:] = x[: A.rows]
    return B


def _is_rough(A: Shard, sums: np.ndarray) -> bool:
    parts = [sums.real, sums.imag] if sums.dtype.kind == "c" else [sums]
    lesser_sides = [min(A.total(part.clip(0, 1)), -A.total(part.clip(-1, 0))) for part in parts]
    return max(lesser_sides) > ROUGH * A.columns


def _mostly_vanish(A: Shard, misfits: np.ndarray) -> bool:
    return 2 * A.total(misfits <= ANNIHILATED) >= A.columns
