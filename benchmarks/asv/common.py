"""The parameters that the benchmarks share."""

import os
import shutil
from collections.abc import Callable
from typing import Any

ORTHOGONALIZERS = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr"]
WITH_BASELINE = [*ORTHOGONALIZERS, "scipy"]
DEVICES = ["cpu", "cuda"]
#: `make check-dashboard` only checks that each benchmark runs, and so wants the smallest sizes.
TINY = bool(os.environ.get("KRYLOVQR_TINY"))


def attributes(**values: Any) -> Callable[[Callable], Callable]:
    """Give a benchmark the attributes that asv reads."""

    def decorate(benchmark: Callable) -> Callable:
        vars(benchmark).update(values)
        return benchmark

    return decorate


def require(device: str, orth: str) -> None:
    """asv skips a benchmark whose set-up raises NotImplementedError."""
    if device == "cpu":
        return
    if orth == "scipy":
        raise NotImplementedError("SciPy runs on the CPU")
    if not shutil.which("nvidia-smi"):  # spares hundreds of processes the import of CuPy
        raise NotImplementedError("needs a GPU")
    try:
        import cupy

        cupy.empty(1)
    except (ImportError, RuntimeError) as error:
        raise NotImplementedError("needs CuPy and a GPU") from error


def placed(array: Any, device: str) -> Any:
    """A dense or sparse host array on the device, so that no copy is timed."""
    if device == "cpu":
        return array
    import cupy
    import cupyx.scipy.sparse

    return (cupyx.scipy.sparse.csr_matrix if hasattr(array, "nnz") else cupy.asarray)(array)


def wait_for(device: str) -> None:
    if device == "cuda":
        import cupy

        cupy.cuda.get_current_stream().synchronize()
