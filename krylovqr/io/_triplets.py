"""A matrix as a plain table of row, column and value, with no sizes."""

import io
import re
from contextlib import suppress

import numpy as np
from scipy import sparse

from ._limits import require_size
from ._table import read_cells, values_of

_PLAIN = re.compile(rb"\s*\d[\d\s.,eE+-]*+")
_INDEX_NAMES = [re.compile(name, re.IGNORECASE) for name in (r"i|row\w*", r"j|col\w*")]


def read_triplets(content: bytes) -> sparse.csr_array:
    """Indices count from 1, unless one is 0. The largest ones give the shape."""
    table = _read_if_plain(content)
    if table is None:
        table = _read_carefully(content)
    indices, values = table[:, :2].real, table[:, 2]
    _refuse_sizes_on_top(indices, values)
    base = int(indices.min() > 0)
    m, n = (int(largest) + 1 - base for largest in indices.max(axis=0))
    if len(table) == 3 or (m != n and max(m, n) > len(table)):
        raise ValueError(
            f"the table could as well be a dense {len(table)} x 3 "
            "matrix; save it as Matrix Market or .npy"
        )
    require_size((m, n), len(table))
    rows, columns = indices.T.astype(np.int64) - base
    return sparse.csr_array((values, (rows, columns)), shape=(m, n))


def _read_if_plain(content: bytes) -> np.ndarray | None:
    """NumPy is many times faster, on a file of nothing but well-formed triplets."""
    if _PLAIN.fullmatch(content):
        with suppress(ValueError):
            delimiter = "," if b"," in content else None
            table = np.loadtxt(io.BytesIO(content), delimiter=delimiter, ndmin=2)
            if table.shape[1] == 3 and np.isfinite(table).all() and _are_indices(table).all():
                return table
    return None


def _read_carefully(content: bytes) -> np.ndarray:
    names, rows = read_cells(content, triplets=True)
    line, cells = rows[0]
    if len(cells) != 3:
        raise ValueError(f"line {line}: found {len(cells)} values, and a triplet has 3")
    table = values_of(rows)[:, _column_order(names)]
    if not (valid := _are_indices(table)).all():
        line = rows[valid.argmin()][0]
        raise ValueError(f"line {line}: a row and a column must be whole numbers, from 0 or 1")
    return table


def _column_order(names: list[str]) -> list[int]:
    """Where the row, the column and the value stand, if the header says so."""
    found = [k for word in _INDEX_NAMES for k, name in enumerate(names) if word.fullmatch(name)]
    return [*found, 3 - sum(found)] if len(names) == 3 and len(found) == 2 else [0, 1, 2]


def _are_indices(table: np.ndarray) -> np.ndarray:
    """Which rows begin with two indices."""
    indices = table[:, :2]
    return (indices == np.floor(abs(indices))).all(axis=1)


def _refuse_sizes_on_top(indices: np.ndarray, values: np.ndarray) -> None:
    """Matrix Market without its banner looks like triplets, but may list only one triangle."""
    sizes, count, others = indices[0], values[0], indices[1:]
    if len(others) and (others <= sizes).all() and count == np.floor(abs(count)) > 0:
        corner_recurs, never_reached = (others == sizes).all(axis=1).any(), (others < sizes).all()
        if count == len(others) or corner_recurs or (never_reached and count > len(others)):
            raise ValueError("the first row could be an entry, or the sizes of the matrix")
