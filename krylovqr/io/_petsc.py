"""PETSc's binary files: big-endian objects, one after another, each opened by its class number.

A vector has its length and its values. A matrix has its rows, columns and entries, and then the
length of each row, the column indices and the values; -1 entries stand for dense rows. An index
set has its length and its indices, and a scalar its one value; both are passed over. The file does
not say whether the values are real or complex: only one of the two makes the sizes add up.
"""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ._arrays import checked_structure
from ._limits import require_size
from ._source import Request
from ._variables import Variable, load_variable

_CLASSES = _SCALAR, _VECTOR, _MATRIX, _INDEX_SET = 1211213, 1211214, 1211216, 1211218
_DENSE = -1
SIGNATURES = tuple(kind.to_bytes(size) for kind in _CLASSES for size in (4, 8))


def read_petsc(content: bytes, request: Request) -> Any:
    """Read one object. They are named Mat1, Mat2, ..., Vec1, ... in the order of the file."""
    index = ">i8" if content.startswith(bytes(4)) else ">i4"
    # Among complex objects, a scalar is complex to PETSc's Python tools and real to its MATLAB's.
    for value, scalar_bytes in (">f8", 8), (">c16", 16), (">c16", 8):
        with suppress(_Misfit):
            variables = _objects(_Stream(content, index, value), scalar_bytes)
            break
    else:
        raise ValueError(
            "the PETSc file is truncated or damaged, or its values are not in double precision"
        )
    return load_variable(variables, request)


class _Misfit(Exception):
    """The sizes do not add up to the length of the file."""


class _Stream:
    def __init__(self, content: bytes, index: str, scalar: str) -> None:
        self.content, self.index, self.scalar = content, np.dtype(index), np.dtype(scalar)
        self.position = 0

    def integer(self) -> int:
        return int(self.indices(1)[0])

    def skip(self, size: int) -> None:
        self._take(np.dtype(np.uint8), size)

    def indices(self, count: int) -> np.ndarray:
        return self._take(self.index, count)

    def values(self, count: int) -> np.ndarray:
        return self._take(self.scalar, count)

    def _take(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self.position = self.position, self.position + count * dtype.itemsize
        if not start <= self.position <= len(self.content):
            raise _Misfit
        return np.frombuffer(self.content, dtype, count, start)


def _objects(stream: _Stream, scalar_bytes: int) -> dict[str, Variable]:
    variables, seen = {}, Counter[str]()
    while stream.position < len(stream.content):
        kind = stream.integer()
        if kind == _SCALAR:
            stream.skip(scalar_bytes)
        elif kind == _INDEX_SET:
            stream.indices(stream.integer())
        elif kind in (_VECTOR, _MATRIX):
            name, rows = "Vec" if kind == _VECTOR else "Mat", stream.integer()
            seen[name] += 1
            variable = _dense(stream.values(rows)) if kind == _VECTOR else _matrix(stream, rows)
            variables[f"{name}{seen[name]}"] = variable
        else:
            raise _Misfit
    return variables


def _dense(values: np.ndarray) -> Variable:
    def load() -> np.ndarray:
        require_size(values.shape, values.size)
        return _in_native_order(values)

    return Variable(values.shape, False, load)


def _matrix(stream: _Stream, rows: int) -> Variable:
    columns, entries = stream.indices(2).tolist()
    if min(rows, columns) < 1:
        raise _Misfit
    if entries == _DENSE:
        return _dense(stream.values(rows * columns).reshape(rows, columns))
    lengths, indices, values = stream.indices(rows), stream.indices(entries), stream.values(entries)

    def load() -> sparse.csr_array:
        require_size((rows, columns), entries)
        if lengths.min() < 0 or lengths.max() > entries or lengths.sum() != entries:
            raise ValueError(f"the rows of the PETSc matrix do not add up to {entries:,} entries")
        starts = np.concatenate([[0], lengths.cumsum()])
        parts = _in_native_order(values), _in_native_order(indices), starts
        return checked_structure(sparse.csr_array(parts, shape=(rows, columns)))

    return Variable((rows, columns), True, load)


def _in_native_order(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="))
