"""`read_matrix` on large clean files, beside `scipy.io.mmread`.

Our time includes checking every line and converting to CSR; SciPy's includes neither.
"""

import gzip
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from krylovqr.io import read_matrix

from .tables import Table
from .timing import Options, fastest

ENTRIES = 2_000_000


def reading(options: Options) -> Table:
    """The files are ordered by columns, as SuiteSparse's are."""
    rng, n = np.random.default_rng(0), ENTRIES // 10
    values, (i, j) = rng.standard_normal(ENTRIES), rng.integers(n, size=(2, ENTRIES))
    A = sparse.csc_array((values, (i, (i + j % 1000) % n)), (n, n))  # banded, as from a mesh
    cases = {
        "general.mtx": (A, "general"),
        "general.mtx.gz": (A, "general"),
        "symmetric.mtx": (sparse.csc_array(A + A.T), "symmetric"),
        "complex.mtx": (A * (1 + 2j), "general"),
        "short-values.mtx": (A.sign(), "general"),
        "scattered.mtx": (sparse.csc_array((values, (i, j)), (n, n)), "general"),
    }
    table = Table(["File", "MB", "`mmread`", "`read_matrix`", "Ratio"], ["Ratio"])
    for name, (matrix, symmetry) in options.chosen(cases):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
                scipy.io.mmwrite(file, matrix, symmetry=symmetry)
            reads = partial(scipy.io.mmread, path, spmatrix=False), partial(read_matrix, path)
            theirs, ours = fastest(*reads)
            table.add(name, path.stat().st_size // 10**6, theirs, ours, ours / theirs)
    return table
