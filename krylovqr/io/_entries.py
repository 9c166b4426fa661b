"""Turn the entries that a text file lists into the matrix that they stand for."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


@dataclass(frozen=True)
class Entries:
    """Zero-based coordinates and values, with the line of the file that gave each."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lines: np.ndarray


def assemble(entries: Entries, shape: tuple[int, int], symmetry: str) -> sparse.csr_array:
    """Sum repeated entries, and complete the matrix by its symmetry."""
    i, j, values = entries.rows, entries.columns, entries.values
    if symmetry != "general":
        wrong = (i == j) & breaks_symmetry(values, symmetry)
        if wrong.any():
            raise ValueError(
                f"line {entries.lines[wrong][0]}: a {symmetry} matrix cannot have "
                f"{values[wrong][0]} on its diagonal"
            )
        keep = ~_mirrors_lower_triangle(entries, shape, symmetry)
        off = keep & (i != j)
        values = np.concatenate([values[keep], _mirrored(values[off], symmetry)])
        i, j = np.concatenate([i[keep], j[off]]), np.concatenate([j[keep], i[off]])
    return sparse.csr_array((values, (i, j)), shape=shape)


def breaks_symmetry(diagonal: np.ndarray, symmetry: str) -> np.ndarray:
    """Which diagonal entries differ from their own mirror image."""
    return _differ(diagonal, _mirrored(diagonal, symmetry))


def _mirrored(values: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where a ≠ b by more than the rounding of the program that wrote them."""
    with np.errstate(all="ignore"):
        return ~np.isclose(a, b, rtol=1e-14, atol=0)


def _mirrors_lower_triangle(entries: Entries, shape: tuple[int, int], symmetry: str) -> np.ndarray:
    """Mark the upper entries that the lower triangle gives too, after checking that they agree."""
    i, j = entries.rows, entries.columns
    lower, upper = i > j, i < j
    if not (lower.any() and upper.any()):
        return np.zeros_like(upper)
    places = np.ravel_multi_index((np.maximum(i, j), np.minimum(i, j)), shape)
    pair = np.unique(places, return_inverse=True)[1]  # (i, j) and (j, i) get one number
    below, above = np.zeros((2, pair.max() + 1), entries.values.dtype)
    with np.errstate(all="ignore"):
        np.add.at(below, pair[lower], entries.values[lower])
        np.add.at(above, pair[upper], entries.values[upper])
    repeated = upper & np.isin(pair, pair[lower])
    clashes = repeated & _differ(below, _mirrored(above, symmetry))[pair]
    if clashes.any():
        k = clashes.argmax()
        raise ValueError(
            f"line {entries.lines[k]}: entry ({i[k] + 1}, {j[k] + 1}) is {above[pair[k]]}, but "
            f"its mirror image on line {entries.lines[lower & (pair == pair[k])][0]} is "
            f"{below[pair[k]]}; the matrix is not {symmetry}, as the header says it is"
        )
    return repeated
