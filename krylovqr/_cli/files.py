"""Reads the system that the arguments name, and keeps the outputs off the inputs."""

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from .. import gallery, io
from ..gallery._suitesparse import _SUFFIXES, UnknownName, _cache_folder
from ..io._limits import require_memory
from ..io._read import read_block
from ..io._source import Request, Role
from ..io._write import check_output
from .console import counted
from .plot import check_plot

# No gallery name has a dot, and every SuiteSparse group has a capital letter.
_GALLERY_NAME = re.compile(r"[\w+-]+(:.*)?|(?P<group>[\w-]*[A-Z][\w-]*)/[\w+-]+", re.ASCII)


def check_outputs(options: Namespace) -> None:
    """Raise now what would be raised after the solve."""
    taken: list[tuple[str, Path]] = []
    for flag, path, check in (
        ("-o", getattr(options, "output", None), check_output),
        ("--plot", options.plot, check_plot),
    ):
        if path is not None:
            for role, other in (*_inputs(options), *taken):
                if _same_file(_path(path), other):
                    raise ValueError(f"{flag} {path} would overwrite {role}: choose another name")
            check(path)
            taken.append((f"the file of {flag}", _path(path)))


def read_system(options: Namespace) -> tuple[csr_array, np.ndarray, np.ndarray | None]:
    """A, and the blocks B and x0."""
    for name in filter(None, (options.rhs, options.x0)):
        _require_file(_split(name)[0])  # before a long read or a download
    A = _read_matrix(options.matrix)
    n, columns = A.shape
    if n != columns:
        raise ValueError(f"{options.matrix}: the matrix must be square, but is {n} x {columns}")
    if options.rhs is None:
        B = _random_block(n, options.columns or 1, A.dtype, options.seed)
    else:
        B = _read_block(options.rhs, "right-hand side", n, options.columns)
    x0 = None if options.x0 is None else _read_block(options.x0, "first guess", n, options.columns)
    if x0 is not None and x0.shape != B.shape:
        raise ValueError(
            f"{options.x0}: the first guess has {counted(x0.shape[1], 'column')}, "
            f"for {counted(B.shape[1], 'right-hand side')}"
        )
    return A, B, x0


def _read_matrix(name: str) -> csr_array:
    if not _is_gallery_name(name):
        file, variable = _split(name)
        _require_file(file)
        return io.read_matrix(file, variable)
    try:
        return gallery.load(name)
    except ValueError as error:
        if isinstance(error.__context__, UnknownName):
            raise FileNotFoundError(f"no such file, and {error}") from None
        raise


def _split(name: str) -> tuple[str, str | None]:
    """FILE:NAME as the file and its variable, unless a file has that whole name."""
    file, _, variable = name.rpartition(":")
    is_variable = re.fullmatch(r"[^\W\d][\w.+-]*", variable) and not _path(name).exists()
    return (file, variable) if is_variable and _path(file).is_file() else (name, None)


def _is_gallery_name(name: str) -> bool:
    """A file comes first, and a mistyped path must never start a download."""
    name = _split(name)[0]
    if _path(name).exists():
        return _path(name).is_dir() and name in gallery.names()
    match = _GALLERY_NAME.fullmatch(name)
    return match is not None and not (match["group"] and Path(match["group"]).exists())


def _read_block(name: str, role: Role, n: int, columns: int | None) -> np.ndarray:
    file, variable = _split(name)
    V = read_block(file, Request(role, variable))
    V = V.T if V.shape == (1, n) else V.reshape(len(V), -1)
    if len(V) != n:
        hint = ". Give each vector as a column, not as a row" * (V.shape[1] == n)
        raise ValueError(f"{name} has {counted(len(V), 'row')}, but the matrix has {n:,}{hint}")
    if columns is not None and columns > V.shape[1]:
        raise ValueError(f"--columns is {columns}, but {name} has {counted(V.shape[1], 'column')}")
    return V[:, :columns]


def _random_block(n: int, columns: int, dtype: np.dtype, seed: int) -> np.ndarray:
    require_memory(n * columns * (8 + dtype.itemsize), f"--columns {columns}")
    return np.random.default_rng(seed).standard_normal((n, columns)).astype(dtype, copy=False)


def _require_file(name: str) -> None:
    if _path(name).is_dir():
        raise IsADirectoryError(f"{name} is a folder, not a file")
    if not _path(name).exists():
        raise FileNotFoundError(f"no such file: {name}")


def _inputs(options: Namespace) -> Iterator[tuple[str, Path]]:
    for role, name in ("the right-hand sides", options.rhs), ("the first guess", options.x0):
        if name is not None:
            yield role, _path(_split(name)[0])
    if not _is_gallery_name(options.matrix):
        yield "the matrix", _path(_split(options.matrix)[0])
        return
    for stem in options.matrix, Path(options.matrix).name:
        for suffix in _SUFFIXES:
            yield "the gallery's copy of the matrix", _cache_folder() / f"{stem}{suffix}"


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def _path(name: str) -> Path:
    return Path(os.path.expanduser(name))
