"""Benchmarks on several ranks. They launch the ranks themselves, and are not run under mpiexec."""

import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..tables import ROOT, Unavailable

T = TypeVar("T")


def on_ranks(ranks: int, function: Callable[..., T], *arguments: Any, threads: int = 1) -> T:
    """Rank 0's value of ``function(comm, *arguments)``."""
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        raise Unavailable("it needs mpi4py and mpiexec")
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "call")
        file.write_bytes(pickle.dumps((function, arguments)))
        code = f"import {__name__} as mpi; mpi.serve()"
        command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", code, file]
        run = {"cwd": ROOT, "env": os.environ | limits, "stdin": subprocess.DEVNULL}
        subprocess.run(command, check=True, **run)
        return pickle.loads(file.with_name("value").read_bytes())


def serve() -> None:
    from mpi4py import MPI

    file = Path(sys.argv[1])
    function, arguments = pickle.loads(file.read_bytes())
    value = function(MPI.COMM_WORLD, *arguments)
    if MPI.COMM_WORLD.rank == 0:
        file.with_name("value").write_bytes(pickle.dumps(value))
