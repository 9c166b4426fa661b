"""The systems that solvers are timed on. Each is assembled once, and then read from a cache."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "krylovqr-race"

System = tuple[Any, np.ndarray]  # a sparse A, and B


def cached(name: str, assemble: Callable[[], System]) -> Path:
    """The folder that holds the system."""
    folder = CACHE / name
    if not (folder / "B.npy").exists():
        save(folder, *assemble())
    return folder


def save(folder: Path, A: Any, B: np.ndarray) -> None:
    """B comes last, and so shows that the rest is whole."""
    A = canonical(A)
    folder.mkdir(parents=True, exist_ok=True)
    for part in "data", "indices", "indptr":
        np.save(folder / part, getattr(A, part))
    np.save(folder / "B", np.ascontiguousarray(B.reshape(A.shape[0], -1)))


def load(folder: Path) -> System:
    *parts, B = (np.load(folder / f"{part}.npy") for part in ("data", "indices", "indptr", "B"))
    return sp.csr_array(tuple(parts), shape=(len(B), len(B))), B


def canonical(A: Any) -> sp.csr_array:
    """As every peer takes it: sorted 32-bit indices, and neither duplicates nor zeros."""
    A = sp.csr_array(A)
    A.sum_duplicates()
    A.eliminate_zeros()
    return sp.csr_array((A.data, A.indices.astype("i4"), A.indptr.astype("i4")), A.shape)


def noise(n: int, k: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, k))
