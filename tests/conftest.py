import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_matrices():
    """The folder of SuiteSparse matrices named by KRYLOVQR_MATRICES; skips the test without it."""
    folder = os.environ.get("KRYLOVQR_MATRICES")
    if not folder or not (Path(folder) / "memplus.mtx.gz").exists():
        pytest.skip("set KRYLOVQR_MATRICES to a folder with the public test matrices")
    return Path(folder)
