"""Checks an installed krylovqr. Run it with a Python that has nothing else installed."""

import importlib.metadata
import subprocess
import sysconfig
from pathlib import Path

import numpy as np

import krylovqr
from krylovqr._backends import host_backend


def files_under(package: Path) -> set[Path]:
    """All that must be shipped: Python sources, CUDA sources and data."""
    paths = (path for path in package.rglob("*") if path.is_file())
    unshipped = {".pyc", ".so", ".pyd", ".cpp", ".hpp"}
    return {path.relative_to(package) for path in paths if path.suffix not in unshipped}


installed, sources = Path(krylovqr.__file__).parent, Path(__file__).parents[1] / "krylovqr"
assert installed.parent.samefile(sysconfig.get_path("platlib")), installed
assert not (difference := files_under(sources) ^ files_under(installed)), difference
assert any(installed.rglob("*.cu"))
assert importlib.metadata.version("krylovqr") == krylovqr.__version__
assert host_backend().name == "cpu", "the compiled kernels are missing"

A = krylovqr.gallery.poisson((50, 50))
B = np.random.default_rng(0).standard_normal((A.shape[0], 4))
for solve in (krylovqr.block_gmres, krylovqr.sstep_gmres, krylovqr.block_cg):
    X, info = solve(A, B, M=krylovqr.preconditioners.amg(A), rtol=1e-8)
    assert info == 0
    assert (np.linalg.norm(B - A @ X, axis=0) <= 1e-8 * np.linalg.norm(B, axis=0)).all()

command = Path(sysconfig.get_path("scripts"), "krylovqr")
subprocess.run([command, "solve", "poisson2d"], check=True)
versions = (f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy", "pyamg"))
print(f"{installed} solves on its compiled kernels, with {', '.join(versions)}")
