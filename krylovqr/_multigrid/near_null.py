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
SMALLEST_SHARE = 1e-6  # of its first guess that relaxation may leave in an entry


def natural_units(A: Shard, symmetry: Symmetry, given: np.ndarray | None) -> np.ndarray | None:
    """A vector without zeros that A nearly annihilates, or None if the constant will do."""
    guess = first_guess(A, symmetry) if given is None else given
    if guess is None:
        return None
    units = relaxed(A, guess[:, None])[:, 0]
    lost = ~(abs(units) > SMALLEST_SHARE * abs(guess)) | np.isinf(units)
    units[lost] = SMALLEST_SHARE * guess[lost]
    return units / A.reductions.max(abs(units).max(initial=0, keepdims=True))


def first_guess(A: Shard, symmetry: Symmetry) -> np.ndarray | None:
    """None unless the row sums are rough; then the power of the diagonal that leaves the least.

    With |D|^(−1/2) a matrix was scaled on both sides, and with D⁻¹ in its columns.
    """
    diagonal = A.summary.diagonal
    flipped = symmetry == "nonsymmetric" and has_both_signs(diagonal.real, A.reductions)
    if not (flipped or _is_rough(A, A.summary.sums)):
        return None
    guesses = [np.ones(A.rows), 1 / np.sqrt(abs(diagonal))]
    if symmetry == "nonsymmetric":
        guesses += [abs(diagonal) / diagonal] if flipped or diagonal.dtype.kind == "c" else []
        guesses += [1 / diagonal]
    sums = [A.summary.sums] + [A.times(guess) / (diagonal * guess) for guess in guesses[1:]]
    misfits = A.reductions.sum(np.array([np.fmin(abs(each), 1).sum() for each in sums]))
    best = int(np.argmax(misfits <= 1.01 * misfits.min()))  # the simplest of those that tie
    return None if best == 0 and _mostly_vanish(A, abs(sums[0])) else guesses[best]


def relaxed(A: Shard, B: np.ndarray) -> np.ndarray:
    """B after some relaxation on A·B = 0, unless that already holds in most rows."""
    B = B.astype(A.local.dtype)
    sizes = abs(A.summary.diagonal) * abs(B).max(axis=1)
    if _mostly_vanish(A, abs(A.times(B)).max(axis=1) / sizes):
        return B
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
    sides = [[part.clip(0, 1).sum(), -part.clip(-1, 0).sum()] for part in parts]
    return bool(A.reductions.sum(np.array(sides)).min(axis=1).max() > ROUGH * A.columns)


def _mostly_vanish(A: Shard, misfits: np.ndarray) -> bool:
    return bool(2 * A.reductions.sum(np.array(np.sum(misfits <= ANNIHILATED))) >= A.columns)
