"""Time `krylovqr.io.read_matrix` on large clean files, as a ratio to `scipy.io.mmread`.

Run with `python benchmarks/read_files.py [--entries N]`. Our time includes checking every line and
converting to CSR; SciPy's includes neither.
"""

from timing import fastest  # isort: skip

import argparse
import gzip
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from krylovqr.io import read_matrix


def clean_files(folder: Path, entries: int) -> Iterator[Path]:
    """Write files of about `entries` lines, ordered by columns as SuiteSparse's are."""
    rng = np.random.default_rng(0)
    n = entries // 10
    values, (i, j) = rng.standard_normal(entries), rng.integers(n, size=(2, entries))
    A = sparse.csc_array((values, (i, (i + j % 1000) % n)), (n, n))  # banded, as from a mesh
    cases = {
        "general.mtx": (A, "general"),
        "symmetric.mtx": (sparse.csc_array(A + A.T), "symmetric"),
        "complex.mtx": (A * (1 + 2j), "general"),
        "short-values.mtx": (A.sign(), "general"),
        "scattered.mtx": (sparse.csc_array((values, (i, j)), (n, n)), "general"),
    }
    for name, (matrix, symmetry) in cases.items():
        scipy.io.mmwrite(folder / name, matrix, symmetry=symmetry)
        yield folder / name
    packed = folder / "general.mtx.gz"
    packed.write_bytes(gzip.compress((folder / "general.mtx").read_bytes(), compresslevel=1))
    yield packed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=2_000_000)
    parser.add_argument("--repeat", type=int, default=5, help="the fastest run counts")
    options = parser.parse_args()
    readers = [partial(scipy.io.mmread, spmatrix=False), read_matrix]

    print(f"{'file':<18}{'MB':>6}{'mmread, s':>12}{'read_matrix, s':>16}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for path in clean_files(Path(folder), options.entries):
            theirs, ours = fastest(
                *(partial(read, path) for read in readers), rounds=options.repeat
            )
            size = path.stat().st_size / 1e6
            print(f"{path.name:<18}{size:>6.0f}{theirs:>12.3f}{ours:>16.3f}{ours / theirs:>8.2f}")


if __name__ == "__main__":
    main()
