"""NumPy's .npy and .npz files, SciPy's sparse .npz, and checks for arrays from any binary file."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from scipy import sparse

from ._limits import require_memory, require_size
from ._source import Request
from ._variables import Variable, load_variable


def read_npy(content: bytes) -> np.ndarray:
    """Read a .npy file, never unpickling."""
    with _refusing_damage(".npy"):
        _check_npy_header(io.BytesIO(content), len(content))
        return np.load(io.BytesIO(content), allow_pickle=False)


def read_npz(content: bytes, request: Request) -> Any:
    """Read a sparse matrix from `save_npz`, or one array from `savez`, never unpickling."""
    with _refusing_damage(".npz"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise ValueError("it is a zip archive or a spreadsheet; unzip it, or save as CSV")
            require_memory(2 * sum(member.file_size for member in members), "its content")
            for member in members:
                with archive.open(member) as stream:
                    _check_npy_header(stream, member.file_size)
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            if "format" in arrays:
                A = checked_structure(sparse.load_npz(io.BytesIO(content)))
                if request.variable is not None:
                    raise ValueError("it holds one sparse matrix, and no named variables")
                return A
            found = dict(arrays)
    variables = {name: Variable(X.shape, False, X.view) for name, X in found.items()}
    return load_variable(variables, request)


def checked_structure(A: Any) -> Any:
    """Return sparse `A` if its indices are safe to follow. SciPy's kernels assume that they are."""
    require_size(A.shape, A.data.size)
    if A.format in ("csr", "csc", "bsr"):
        if (A.indptr[1:] < A.indptr[:-1]).any():
            raise ValueError("the index pointers of the sparse matrix decrease")
        A.check_format(full_check=True)
    return A


def _check_npy_header(stream: IO[bytes], size: int) -> None:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise ValueError(f"it is truncated: {size:,} bytes are too few for the shape {shape}")
    require_memory(2 * size, f"an array of shape {shape}")


@contextmanager
def _refusing_damage(format: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, zlib and NumPy's header parser raise a dozen types
        damaged = "" if type(error) is ValueError else "it is truncated or damaged: "
        raise ValueError(f"not a usable {format} file: {damaged}{error}") from None
