"""Damage good files at random: each must give finite numbers or a ValueError, and nothing else."""

import io
import random
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from test_other_formats import OCTAVE, petsc

from krylovqr.io import _limits, _matrix_market, read_matrix, read_rhs

ROUNDS = 400
SAMPLES = Path(__file__).parents[2] / "matrices"
BANNER = b"%%MatrixMarket matrix "
MATRIX_MARKET = {
    "symmetric": (SAMPLES / "heat.mtx").read_bytes(),
    "hermitian": BANNER + b"coordinate complex hermitian\n2 2 2\n1 1 2.5e0 0\n2 1 -.5 1E-3\n",
    "integer": BANNER + b"coordinate integer general\n3 2 3\n1 1 20\n2 1 -13\n3 2 7\n",
    "array": BANNER + b"array real skew-symmetric\n3 3\n1.25\n-2e10\n300\n",
}
PIECES = [bytes([byte]) for byte in b'0123456789 \t\r\n.,;|+-eEDj%#"()\0\xff']
PIECES += [b"", b"nan", b"1e999", b"9" * 25, b"9" * 9, "\u2212".encode(), "\u00b2".encode()]


def damaged(content):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        mutant = bytearray(content)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(mutant))
            mutant[start : start + rng.choice([0, 0, 1, 1, 5])] = rng.choice(PIECES)
        yield bytes(mutant[: rng.randrange(len(mutant))] if rng.random() < 0.1 else mutant)


def outcome(read, path, content):
    """The values that are read, or None if the file is refused."""
    path.unlink(missing_ok=True)
    path.write_bytes(content)
    try:
        X = read(path)
    except ValueError:
        return None
    return X.toarray() if sparse.issparse(X) else X


def sparse_npz():
    sparse.save_npz(file := io.BytesIO(), sparse.eye_array(3, format="csr"), compressed=False)
    return file.getvalue()


@pytest.fixture(autouse=True)
def small_memory(monkeypatch):
    """A damaged size must not make the test allocate gigabytes."""
    monkeypatch.setattr(_limits, "memory_size", lambda: 2**16)


@pytest.mark.parametrize(
    ("read", "content"),
    [
        (read_matrix, (SAMPLES / "wind.rua").read_bytes()),
        (read_matrix, sparse_npz()),
        (read_rhs, (SAMPLES / "loads.csv").read_bytes()),
        (read_rhs, b'Loads\n"";"a";"b"\n"1";1,5;-2\n"2";1.234,5;0,25\n'),
        (read_rhs, b"1.5+2j\t(3-1e-3j)\n-1j\t4\n"),
        (read_rhs, b"3D loads\n     0    1\n0  1.5  2.0\n1  2.5 -1.0\n"),
        (read_rhs, b"0 2\n0 1.5e+00\n1 -2.0e+00\n2 3.0e+00\n"),
        (read_rhs, b"%%MatrixMarket vector coordinate real general\n4 2\n1 1.5\n3 -2\n"),
        (read_matrix, b"1 1 4.0\n2 1 -2\n2 2 5e0\n3 3 6\n"),
        (read_matrix, petsc(sparse.eye_array(3), np.ones(3))),
        (read_rhs, petsc(sparse.eye_array(2), np.ones(2), index=">i8")),
        (read_matrix, OCTAVE.encode()),
        (read_rhs, OCTAVE.encode()),
    ],
    ids=[
        *["Harwell-Boeing", "npz", "CSV", "semicolons", "complex", "pandas", "hypre", "vector"],
        *["triplets", "PETSc matrix", "PETSc vector", "Octave matrix", "Octave vector"],
    ],
)
def test_damage_is_read_or_refused(tmp_path, read, content):
    outcomes = [outcome(read, tmp_path / "file", mutant) for mutant in damaged(content)]
    accepted = [X for X in outcomes if X is not None]
    assert 0 < len(accepted) < ROUNDS
    assert all(np.isfinite(X).all() for X in accepted)


@pytest.mark.parametrize("name", MATRIX_MARKET)
def test_the_fast_and_careful_matrix_market_readers_agree(tmp_path, monkeypatch, name):
    path, mutants = tmp_path / "A.mtx", list(damaged(MATRIX_MARKET[name]))
    fast = [outcome(read_matrix, path, mutant) for mutant in mutants]
    assert 0 < sum(X is None for X in fast) < ROUNDS
    monkeypatch.setattr(_matrix_market, "_read_if_clean", lambda source: None)
    for mutant, X in zip(mutants, fast, strict=True):
        assert np.array_equal(outcome(read_matrix, path, mutant), X), mutant
