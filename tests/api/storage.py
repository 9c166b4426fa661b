"""The same numbers in every kind of storage, and a record of what an argument holds."""

import numpy as np
import scipy.sparse as sp

FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]


def laid_out(array, rng):
    """Plain, strided, reversed or in Fortran's order; and perhaps read-only."""
    match rng.integers(4):
        case 0:
            array = array.copy()
        case 1:
            array = array.repeat(2, axis=0)[::2]
        case 2:
            array = array[::-1].copy()[::-1]
        case 3:
            array = array.copy(order="F")
    array.flags.writeable = rng.random() < 0.6
    return array


def stored(A, format, dtype, rng):
    """A matrix of small integers, perhaps with duplicates and zeros, and perhaps unsorted."""
    A, kind = sp.coo_array(A), rng.choice(["array", "matrix"])
    make = getattr(sp, f"{format}_{kind}")
    if format in ("dia", "lil", "dok"):
        return make(A, dtype=dtype)
    rows, columns, values = A.row, A.col, A.data
    if rng.random() < 0.6:
        part = rng.integers(-5, 6, A.nnz)
        rows, columns = np.tile(rows, 2), np.tile(columns, 2)
        values = np.append(values - part, part)
    if rng.random() < 0.4:
        i, j = rng.integers(A.shape[0], size=(2, 50))
        rows, columns, values = np.append(rows, i), np.append(columns, j), np.append(values, 0 * i)
    if format == "csc":
        rows, columns = columns, rows
    within = rng.random(len(rows)) if rng.random() < 0.7 else columns
    order = np.argsort(within) if format == "coo" else np.lexsort((within, rows))
    rows, columns, values = rows[order], columns[order], values[order].astype(dtype)

    # Constructors would tidy these, and so they are assigned.
    result, index = make(A.shape, dtype=dtype), rng.choice(["i4", "i8"])
    result.data = laid_out(values[:, None, None] if format == "bsr" else values, rng)
    if format == "coo":
        result.coords = tuple(laid_out(part.astype(index), rng) for part in (rows, columns))
        result.has_canonical_format = False
    else:
        starts = np.searchsorted(rows, np.arange(A.shape[0] + 1))
        result.indptr, result.indices = (laid_out(p.astype(index), rng) for p in (starts, columns))
    return result


def contents(value):
    """All that it holds, in the order in which it holds it."""
    if isinstance(value, np.ndarray):
        held = repr(value.tolist()) if value.dtype == object else value.tobytes()
        return value.dtype, value.shape, value.flags.writeable, held
    if isinstance(value, tuple):
        return [contents(part) for part in value]
    if value.format == "dok":
        return list(value.items())
    parts = "data", "indices", "indptr", "coords", "offsets", "rows"
    return [contents(getattr(value, part)) for part in parts if hasattr(value, part)]
