"""Matrices of the SuiteSparse collection, from a cache folder or else downloaded into it."""

import csv
import os
import re
import sys
from importlib import resources
from pathlib import Path

from scipy import sparse

from ..io import read_matrix
from ..io._write import replacing

_COLLECTION_URL = "https://sparse.tamu.edu/MM"
_CACHE_VARIABLE = "KRYLOVQR_MATRICES"
_SUFFIXES = (".mtx.gz", ".mtx", ".tar.gz")
_NAME = re.compile(r"(?:(\w[\w-]*)/)?(\w[\w.+-]*)", re.ASCII)


def suitesparse(name: str) -> sparse.csr_array:
    """A matrix of the SuiteSparse collection, downloaded on first use.

    It is looked for as ``NAME.mtx.gz``, ``NAME.mtx`` or ``NAME.tar.gz`` in the folder that the
    environment variable ``KRYLOVQR_MATRICES`` names, by default ``krylovqr`` in the user's cache
    directory. That folder may be read-only, as long as nothing has to be downloaded. A
    ``"Group/name"`` that is not among `names` is kept in the subfolder ``Group``.

    Parameters
    ----------
    name : str
        One of `names`, the name of a matrix in the cache folder, or ``"Group/name"`` for any
        matrix of the collection.

    Returns
    -------
    scipy.sparse.csr_array

    Raises
    ------
    ValueError
        If the name is unknown, or the cached file is damaged.
    OSError
        If the download fails. The message says which file to put where.

    References
    ----------
    T. A. Davis and Y. Hu, The University of Florida Sparse Matrix Collection, ACM TOMS 38, 2011.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.suitesparse("bcsstk14").shape  # doctest: +SKIP
    (1806, 1806)
    """
    if not (match := _NAME.fullmatch(name)):
        raise UnknownName(f"{name!r} is not a name like 'bcsstk14' or 'HB/bcsstk14'")
    group, name = match.groups()
    folder, usual_group = _cache_folder(), manifest().get(name, {}).get("group")
    if group and group != usual_group:
        folder /= group  # some names occur in two groups
    for suffix in _SUFFIXES:
        if (path := folder / f"{name}{suffix}").is_file():
            return read_matrix(path)
    if not (group := group or usual_group):
        raise UnknownName(
            f"{name!r} is not in the gallery or in {folder}; "
            "give any other SuiteSparse matrix as 'Group/name'"
        )
    return _download(f"{_COLLECTION_URL}/{group}/{name}.tar.gz", folder / f"{name}.tar.gz")


class UnknownName(ValueError):
    """No matrix goes by this name."""


def manifest() -> dict[str, dict[str, str]]:
    """The group, rows, kind and origin of each well-known matrix, by name."""
    text = resources.files(__package__).joinpath("suitesparse.csv").read_text("utf-8")
    return {row["name"]: row for row in csv.DictReader(text.splitlines())}


def _cache_folder() -> Path:
    if folder := os.environ.get(_CACHE_VARIABLE):
        return Path(folder).expanduser()
    import pooch

    return pooch.os_cache("krylovqr")


def _download(url: str, path: Path) -> sparse.csr_array:
    """Fetch and read a matrix. Only a file that could be read enters the cache."""
    import pooch

    fetch = pooch.HTTPDownloader(progressbar=True, chunk_size=2**16, timeout=30)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            print(f"Downloading {url}", file=sys.stderr)
            fetch(url, draft, None)
            return read_matrix(draft)
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not download {path.name}: {_cause(error)}. Fetch {url} by other means and "
            f"save it as {path}, or set {_CACHE_VARIABLE} to a folder that holds it or can take it."
        ) from error


def _cause(error: Exception) -> str:
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    if isinstance(error, requests.RequestException):
        return "the connection failed"
    if isinstance(error, OSError):
        return f"the cache folder cannot be written ({error.strerror})"
    return f"what arrived is not a readable matrix ({str(error).partition('.part: ')[2]})"
