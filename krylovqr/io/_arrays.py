"""NumPy's .npy and .npz files, SciPy's sparse .npz, and checks for arrays from any binary file."""

import io
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from scipy import sparse

from ._limits import require_memory, require_size
from ._source import Role

_CONVENTIONAL_NAMES = {
    "matrix": ["Problem.A", "A"],
    "right-hand side": ["Problem.b", "b", "B", "rhs"],
}


def read_npy(content: bytes) -> np.ndarray:
    """Read a .npy file, never unpickling."""
    with _refusing_damage(".npy"):
        _check_npy_header(io.BytesIO(content), len(content))
        return np.load(io.BytesIO(content), allow_pickle=False)


def read_npz(content: bytes, role: Role) -> Any:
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
                return checked_structure(sparse.load_npz(io.BytesIO(content)))
            variables = dict(arrays)
    return variables[choose_variable({name: X.shape for name, X in variables.items()}, role)]


def choose_variable(shapes: Mapping[str, tuple[int, ...]], role: Role) -> str:
    """The variable with the conventional name for `role`, or else the only one that fits."""
    for name in _CONVENTIONAL_NAMES[role]:
        if name in shapes:
            return name
    if not shapes:
        raise ValueError("the file has no numeric variable")
    taken = {name for names in _CONVENTIONAL_NAMES.values() for name in names}
    fitting = [name for name in shapes if name not in taken and not name.startswith("Problem.")]
    if len(fitting) > 1:  # pass over scalars and, when after a matrix, vectors
        dimensions = 2 if role == "matrix" else 1
        fitting = [name for name in fitting if sum(n > 1 for n in shapes[name]) >= dimensions]
    if len(fitting) != 1:
        raise ValueError(
            f"cannot tell which of the numeric variables {list(shapes)[:20]} is the {role}; "
            f"save it under the name {_CONVENTIONAL_NAMES[role][1]!r}"
        )
    return fitting[0]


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
