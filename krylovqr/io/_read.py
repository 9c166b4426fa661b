"""Recognize a file by its content, and hand it to the reader of its format."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ._arrays import read_npy, read_npz
from ._harwell_boeing import TYPE_LINE, read_harwell_boeing
from ._limits import require_size
from ._matlab import read_matlab
from ._matrix_market import BANNER, read_matrix_market
from ._source import Role, Source, open_source
from ._table import read_table
from ._text import as_utf8, numbered_lines, quoted


def read_matrix(path: str | os.PathLike[str]) -> sparse.csr_array:
    """Read a matrix from a file.

    Parameters
    ----------
    path : str or path-like
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, ``.npz``, ``.npy`` or MATLAB file,
        recognized by its content. It may be compressed (gzip, bzip2, xz) or inside a SuiteSparse
        ``.tar.gz``.

    Returns
    -------
    scipy.sparse.csr_array
        The whole matrix, with both triangles and with repeated entries summed. Binary files keep
        single precision; everything else becomes float64 or complex128.

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged, not finite or too large for memory. The message names
        the cause and, in a text file, the line.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from krylovqr.io import read_matrix
    >>> text = '''%%MatrixMarket matrix coordinate real symmetric
    ... 2 2 2
    ... 1 1 4.0D+02
    ... 2 1 -1
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.mtx")
    ...     _ = path.write_text(text)
    ...     read_matrix(path).toarray()
    array([[400.,  -1.],
           [ -1.,   0.]])
    """
    with _naming(path):
        X = _read(Path(path), "matrix")
        if X.ndim != 2:
            raise ValueError(f"a matrix has two dimensions, but this array has shape {X.shape}")
        A = X if isinstance(X, sparse.csr_array) else sparse.csr_array(X)
        A.sum_duplicates()
        _require_finite(A.data)
    if max(A.nnz, *A.shape) < 2**31:
        A.indices, A.indptr = sparse.safely_cast_index_arrays(A, np.int32)
    return A


def read_rhs(path: str | os.PathLike[str]) -> np.ndarray:
    """Read right-hand sides, or solutions, from a file.

    Parameters
    ----------
    path : str or path-like
        CSV or plain columns, with one column per right-hand side, or any format that
        `read_matrix` takes. From a file that holds a whole problem, this reads its ``b``.

    Returns
    -------
    numpy.ndarray
        Of shape ``(n,)`` for one column, and ``(n, k)`` for more.

    Raises
    ------
    ValueError, OSError
        As for `read_matrix`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from krylovqr.io import read_rhs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "loads.csv")
    ...     _ = path.write_text("wind;snow\\n1,5;0\\n-2;0,25\\n")
    ...     read_rhs(path)
    array([[ 1.5 ,  0.  ],
           [-2.  ,  0.25]])
    """
    with _naming(path):
        B = _read(Path(path), "right-hand side")
        if not isinstance(B, np.ndarray):
            require_size(B.shape, math.prod(B.shape))
            B = B.toarray()
        _require_finite(B)
    return B[:, 0] if B.shape[1:] == (1,) else B


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _read(path: Path, role: Role) -> Any:
    """The dense or sparse array in a file, in a floating-point type that the solvers take."""
    X = _parse(open_source(path.expanduser(), role), role)
    if X.dtype.kind not in "biufc":
        raise ValueError(f"expected numbers, but the array holds {X.dtype}")
    if X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(f"an array of shape {X.shape} is not a {role}")
    if X.dtype.char in "fF":
        return X.astype(X.dtype.char, copy=False)  # in this machine's byte order
    return X.astype(complex if X.dtype.kind == "c" else float, copy=False)


def _parse(source: Source, role: Role) -> Any:
    start = source.content[:128]
    if start.startswith(b"\x93NUMPY"):
        return read_npy(source.content[:])
    if start.startswith(b"PK\x03\x04"):
        return read_npz(source.content[:], role)
    # Version 4 has no signature, and starts with a small 32-bit integer.
    is_version_4 = ".mat" in source.path.name.lower() and start[:4].count(0) >= 2
    if start.startswith((b"MATLAB 5", b"MATLAB 7", b"\x89HDF")) or is_version_4:
        return read_matlab(source.content[:], role)
    return _parse_text(as_utf8(source), role)


def _parse_text(source: Source, role: Role) -> Any:
    first_lines = []
    for number, line in numbered_lines(source.content[: 2**16]):
        if BANNER.match(line):
            return read_matrix_market(source)
        if line.strip():
            first_lines.append((number, line))
    if any(TYPE_LINE.match(line) for _, line in first_lines[1:4]):
        return read_harwell_boeing(source.content[:], role)
    if not first_lines:
        raise ValueError("the file is empty")
    number, line = first_lines[0]
    # Read as a table, a Matrix Market file with a broken banner would give wrong numbers.
    if role == "matrix" or ".mtx" in source.path.name.lower() or line.lstrip().startswith("%%M"):
        raise ValueError(
            f"line {number}: expected a banner such as '%%MatrixMarket matrix coordinate real "
            f"general' or a Harwell-Boeing header, but found {quoted(line)}"
        )
    return read_table(source.content[:])


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError("some values are not finite (NaN or Inf)")
