"""Write arrays at full precision, so that a file is either complete or untouched."""

import bz2
import errno
import gzip
import lzma
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from .._api.foreign import native
from .._api.indices import require_valid_indices
from .._backends import on_host


def write(path: str | os.PathLike[str], X: Any) -> None:
    """Write a solution, or a matrix, to a file.

    Values read back exactly. The file appears only once it is complete: after a failure, an older
    file of that name is unchanged.

    Parameters
    ----------
    path : str or path-like
        The suffix sets the format: ``.mtx`` (Matrix Market), ``.npy``, ``.npz``, ``.csv``,
        ``.tsv``, or ``.txt`` and ``.dat`` (plain columns). Add ``.gz``, ``.bz2`` or ``.xz`` to
        compress a text format.
    X : array_like or sparse array, shape (n,) or (n, k)
        Of any kind that the solvers take. A sparse `X` stays sparse in ``.mtx`` and ``.npz``.

    Raises
    ------
    ValueError
        If the suffix is unknown, or `X` is not a vector or matrix of numbers.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from krylovqr.io import write
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "X.csv")
    ...     write(path, [[1, 1 / 3], [2, 1e-20]])
    ...     print(path.read_text(), end="")
    1.0,0.3333333333333333
    2.0,1e-20
    """
    writer, opener = _choose_format(Path(path))
    X = _checked(on_host(native(X, "X", jax_to_host=True)))
    with replacing(path) as draft, opener(draft, "wb") as file:
        writer(file, X)


def check_output(path: str | os.PathLike[str]) -> None:
    """Raise now, before a long solve, the error that `write` would raise for this path."""
    _choose_format(Path(path))
    check_writable(path)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an OSError unless a file of any format can be put at `path`. Changes nothing."""
    _create_draft(path)[0].unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty draft file, which takes the place of `path` if the block succeeds."""
    draft, target = _create_draft(path)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _create_draft(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Create a hidden file beside the file that `path` names or links to, and return both."""
    name = os.fspath(path)
    target = Path(os.path.realpath(os.path.expanduser(name)))
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "The output path is a folder", name)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder of the output does not exist", name)
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The output is read-only or not a regular file", name)
    draft = target.with_name(f".krylovqr-{secrets.token_hex(8)}.part")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write the output: {error.strerror}", name) from None
    if target.exists():
        shutil.copymode(target, draft)
    return draft, target


def _checked(X: Any) -> Any:
    X = X if sparse.issparse(X) else np.asarray(X)
    if X.dtype.kind not in "biufc" or X.ndim not in (1, 2) or 0 in X.shape:
        raise ValueError(
            f"X must be a vector or matrix of numbers, not {X.dtype} of shape {X.shape}"
        )
    if sparse.issparse(X):
        require_valid_indices(X, "X")
    return X


def _dense(X: Any) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


def _double_columns(X: Any) -> Any:
    """Text is read back in double precision, so single precision is widened first."""
    return X.reshape(X.shape[0], -1).astype(complex if X.dtype.kind == "c" else float, copy=False)


def _write_matrix_market(file: IO[bytes], X: Any) -> None:
    # Hide `seek`, which SciPy calls and a compressed stream refuses.
    unseekable: Any = SimpleNamespace(write=file.write)
    scipy.io.mmwrite(unseekable, _double_columns(X), symmetry="general")


def _write_npy(file: IO[bytes], X: Any) -> None:
    np.save(file, _dense(X), allow_pickle=False)


def _write_npz(file: IO[bytes], X: Any) -> None:
    if isinstance(X, np.ndarray):
        np.savez_compressed(file, X=X)
    else:
        sparse.save_npz(file, sparse.csr_array(X))


def _write_columns(file: IO[bytes], X: Any, separator: str) -> None:
    for row in _double_columns(_dense(X)):
        # repr is the shortest text that reads back exactly.
        cells = (repr(value).strip("()") for value in row.tolist())
        file.write(f"{separator.join(cells)}\n".encode())


_Writer = Callable[[IO[bytes], Any], None]
_BINARY_WRITERS: dict[str, _Writer] = {".npy": _write_npy, ".npz": _write_npz}
_TEXT_WRITERS: dict[str, _Writer] = {
    ".mtx": _write_matrix_market,
    ".csv": partial(_write_columns, separator=","),
    ".tsv": partial(_write_columns, separator="\t"),
    ".txt": partial(_write_columns, separator=" "),
    ".dat": partial(_write_columns, separator=" "),
}


@contextmanager
def _open_gzip(path: Path, mode: str) -> Iterator[gzip.GzipFile]:
    """Like gzip.open, but does not record the draft's name in the file."""
    with path.open(mode) as file, gzip.GzipFile("", mode, 6, file) as stream:
        yield stream


_COMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": _open_gzip,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}


def _choose_format(path: Path) -> tuple[_Writer, Callable[..., Any]]:
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    writers = _BINARY_WRITERS | _TEXT_WRITERS
    if suffix in writers:
        return writers[suffix], open
    if suffix in _COMPRESSORS and inner in _TEXT_WRITERS:
        return _TEXT_WRITERS[inner], _COMPRESSORS[suffix]
    raise ValueError(
        f"{path}: the output must end in {', '.join(writers)}; "
        f"text formats may add {', '.join(_COMPRESSORS)}"
    )
