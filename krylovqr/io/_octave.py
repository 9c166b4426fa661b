"""The text that Octave's `save` writes: variables, each under lines of the form "# key: value"."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ._limits import require_size
from ._source import Request
from ._text import Line, Numbers, numbered_lines, on_line, quoted
from ._variables import Variable, load_variable

SIGNATURE = re.compile(r"^[#%] name: \w+\s+[#%] type: ", re.MULTILINE)

_KEY = re.compile(r"[#%] (\w+): (.*)")
_NUMERIC = re.compile(
    r"(?:(?:sparse|float|complex|bool|diagonal|u?int\d+) )*(?:matrix|scalar)|bool"
)


@dataclass
class _Record:
    line: int
    keys: dict[str, str] = field(default_factory=dict)
    body: list[Line] = field(default_factory=list)

    @property
    def type(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")

    def count(self, key: str) -> int:
        return _size(self.keys.get(key, ""), self.line)

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys and self.body:  # the sizes open the body
            return tuple(_size(text, self.line) for text in self.body[0][1].split()[:32])
        if "rows" in self.keys or self.type.endswith("matrix"):
            return self.count("rows"), self.count("columns")
        return 1, 1


def read_octave(content: bytes, request: Request) -> Any:
    """Read a dense, diagonal or sparse matrix. A field of a structure is named NAME.FIELD."""
    variables = {}
    for name, record in _named(_records(content)):
        if _NUMERIC.fullmatch(record.type):
            is_sparse = "sparse" in record.type
            variables[name] = Variable(record.shape, is_sparse, partial(_load, record))
        elif record.type.endswith("range"):
            variables[name] = Variable((1, 2), False, partial(_refuse_range, record))
    return load_variable(variables, request, has_vectors=False)


def _records(content: bytes) -> list[_Record]:
    records: list[_Record] = []
    for number, line in numbered_lines(content):
        key = _KEY.match(line)
        if key and key[1] == "name":
            records.append(_Record(number))
        if records and key:
            records[-1].keys.setdefault(key[1], key[2].strip())
        elif records and line.strip() and line[0] not in "#%":
            records[-1].body.append((number, line))
    return records


def _named(records: list[_Record]) -> Iterator[tuple[str, _Record]]:
    """Structures and cells are followed by their members, with no mark at the end."""
    owners: list[tuple[str, int]] = []  # the name of each, and how many members are to come
    for record in records:
        name = record.keys["name"]
        if owners:
            owner, left = owners.pop()
            name = f"{owner[:200]}.{name}"
            owners += [(owner, left - 1)] * (left > 1)
        if record.type.endswith("struct") or record.type == "cell":
            members = math.prod(record.shape) if record.type == "cell" else record.count("length")
            owners += [(name, members)] * (members > 0)
        elif "<cell-element>" not in name:
            yield name, record


def _size(text: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise ValueError(f"line {line}: this variable has {quoted(text)} for a size")
    return int(text)


def _refuse_range(record: _Record) -> None:
    raise ValueError(f"line {record.line}: a range is not read; save it as a column, v(:)")


def _load(record: _Record) -> Any:
    shape, by_columns = record.shape, "ndims" in record.keys
    if len(shape) != 2:
        raise ValueError(f"line {record.line}: this variable has {len(shape)} dimensions, not 2")
    is_sparse, is_diagonal = "sparse" in record.type, "diagonal" in record.type
    entries = record.count("nnz") if is_sparse else min(shape) if is_diagonal else math.prod(shape)
    with on_line(record.line):
        require_size(shape, entries)
    numbers, lines = Numbers(), record.body[by_columns:]
    cells = [_value(numbers, cell, number) for number, line in lines for cell in line.split()]
    if len(cells) != (expected := entries * (3 if is_sparse else 1)):
        raise ValueError(
            f"line {record.line}: this variable needs {expected:,} numbers, but has "
            f"{len(cells):,}; the file is truncated or damaged"
        )
    values = np.array(cells)
    if is_sparse:
        indices = values.reshape(-1, 3)[:, :2].real
        if (indices % 1).any() or (indices < 1).any() or (indices > shape).any():
            raise ValueError(f"line {record.line}: this variable has an index out of range")
        rows, columns = indices.T.astype(np.int64) - 1
        return sparse.csr_array((values[2::3], (rows, columns)), shape=shape)
    if is_diagonal:
        return sparse.diags_array(values, shape=shape).tocsr()
    return values.reshape(shape, order="F" if by_columns else "C")


def _value(numbers: Numbers, cell: str, line: int) -> complex:
    if parts := re.fullmatch(r"\(([^,]*),([^,]*)\)", cell):
        return complex(numbers.real(parts[1], line), numbers.real(parts[2], line))
    return numbers.real(cell, line)
