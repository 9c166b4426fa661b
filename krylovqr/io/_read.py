"""Recognize a file by its content, and hand it to the reader of its format."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from . import _octave, _petsc
from ._arrays import read_npy, read_npz
from ._harwell_boeing import TYPE_LINE, read_harwell_boeing
from ._limits import require_size
from ._matlab import read_matlab
from ._matrix_market import BANNER, read_matrix_market
from ._source import Request, Role, Source, open_source
from ._table import read_table
from ._text import Line, as_utf8, numbered_lines, quoted
from ._triplets import read_triplets


def read_matrix(path: str | os.PathLike[str], variable: str | None = None) -> sparse.csr_array:
    """Read a matrix from a file.

    Parameters
    ----------
    path : str or path-like
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, ``.npz``, ``.npy``, MATLAB, Octave or
        PETSc file, or a table of row, column and value, recognized by its content. It may be
        compressed (gzip, bzip2, xz) or inside a SuiteSparse ``.tar.gz``.
    variable : str, optional
        The name to read from a file that holds several arrays. By default it is ``A``, or else
        the only one that can be the matrix.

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
        X = _read(Path(path), Request("matrix", variable))
        if X.ndim != 2:
            raise ValueError(f"a matrix has two dimensions, but this array has shape {X.shape}")
        A = X if isinstance(X, sparse.csr_array) else sparse.csr_array(X)
        A.sum_duplicates()
        _require_finite(A.data)
    if max(A.nnz, *A.shape) < 2**31:
        A.indices, A.indptr = sparse.safely_cast_index_arrays(A, np.int32)
    return A


def read_rhs(path: str | os.PathLike[str], variable: str | None = None) -> np.ndarray:
    """Read right-hand sides, or solutions, from a file.

    Parameters
    ----------
    path : str or path-like
        CSV or plain columns, with one column per right-hand side, or any format that
        `read_matrix` takes, except triplets.
    variable : str, optional
        The name to read from a file that holds several arrays. By default it is ``b``, or else
        the only one that fits the file's matrix.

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
    return read_block(path, Request("right-hand side", variable))


def read_block(path: str | os.PathLike[str], request: Request) -> np.ndarray:
    """`read_rhs`, for right-hand sides or for first guesses."""
    with _naming(path):
        B = _read(Path(path), request)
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


def _read(path: Path, request: Request) -> Any:
    """The dense or sparse array in a file, in a floating-point type that the solvers take."""
    X = _parse(*open_source(path.expanduser(), request))
    if X.dtype.kind not in "biufc":
        raise ValueError(f"expected numbers, but the array holds {X.dtype}")
    if X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(f"an array of shape {X.shape} is not a {request.role}")
    if X.dtype.char in "fF":
        return X.astype(X.dtype.char, copy=False)  # in this machine's byte order
    return X.astype(complex if X.dtype.kind == "c" else float, copy=False)


def _parse(source: Source, request: Request) -> Any:
    start = source.content[:128]
    if start.startswith(b"\x93NUMPY"):
        _require_no_variable(request)
        return read_npy(source.content[:])
    if start.startswith(b"PK\x03\x04"):
        return read_npz(source.content[:], request)
    if start.startswith(_petsc.SIGNATURES):
        return _petsc.read_petsc(source.content[:], request)
    # Version 4 has no signature, and starts with a small 32-bit integer.
    is_version_4 = ".mat" in source.path.name.lower() and start[:4].count(0) >= 2
    if start.startswith((b"MATLAB 5", b"MATLAB 7", b"\x89HDF")) or is_version_4:
        return read_matlab(source.content[:], request)
    source = as_utf8(source)
    top = list(numbered_lines(source.content[: 2**16]))
    if _octave.SIGNATURE.search("\n".join(line for _, line in top[:10])):
        return _octave.read_octave(source.content[:], request)
    _require_no_variable(request)
    return _parse_text(source, [line for line in top if line[1].strip()], request.role)


def _parse_text(source: Source, first_lines: list[Line], role: Role) -> Any:
    if any(BANNER.match(line) for _, line in first_lines):
        return read_matrix_market(source)
    if any(TYPE_LINE.match(line) for _, line in first_lines[1:4]):
        return read_harwell_boeing(source.content[:], role)
    if not first_lines:
        raise ValueError("the file is empty")
    number, line = first_lines[0]
    # Read as a table, a Matrix Market file with a broken banner would give wrong numbers.
    if ".mtx" in source.path.name.lower() or line.lstrip().startswith("%%M"):
        raise ValueError(
            f"line {number}: expected a banner such as '%%MatrixMarket matrix coordinate real "
            f"general' or a Harwell-Boeing header, but found {quoted(line)}"
        )
    if role != "matrix":
        return read_table(source.content[:])
    try:
        return read_triplets(source.content[:])
    except ValueError as error:
        raise ValueError(
            f"{error} (it was read as triplets of row, column and value, since line {number} "
            "opens no Matrix Market banner or Harwell-Boeing header)"
        ) from None


def _require_no_variable(request: Request) -> None:
    if request.variable is not None:
        raise ValueError(f"this format has no named variables, so none is {request.variable!r}")


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError("some values are not finite (NaN or Inf)")
