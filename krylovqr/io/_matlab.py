"""MATLAB's .mat files. A damaged one can crash SciPy or HDF5, so a child process reads it."""

import io
import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._backends.memory import memory_size
from ._arrays import checked_structure
from ._limits import require_size
from ._source import Request
from ._variables import Variable, load_variable

_LARGEST_EXPANSION = 4000  # zlib packs at most 1032 to 1, and the reader makes copies


def read_matlab(content: bytes, request: Request) -> Any:
    """Read one variable from a .mat file of any version."""
    is_hdf5 = b"\x89HDF" in (content[:4], content[512:516])
    if is_hdf5 and find_spec("h5py") is None:
        raise ImportError("MATLAB v7.3 files need h5py: run `pip install h5py`")
    variables: dict[str, dict[str, np.ndarray]] = {}
    with np.load(io.BytesIO(_convert_to_npz(content, is_hdf5)), allow_pickle=False) as arrays:
        for key, array in arrays.items():
            name, _, part = key.rpartition(":")
            variables.setdefault(name, {})[part] = array
    found = {
        name: Variable(tuple(parts["shape"].tolist()), "indptr" in parts, partial(_array, parts))
        for name, parts in variables.items()
    }
    return load_variable(found, request, has_vectors=False)


def _array(parts: dict[str, np.ndarray]) -> Any:
    shape = tuple(parts["shape"].tolist())
    if "indptr" not in parts:
        return parts["data"]
    require_size(shape, parts["data"].size)
    columns = (parts["data"], parts["indices"], parts["indptr"])
    return checked_structure(sparse.csc_array(columns, shape=shape))


def _convert_to_npz(content: bytes, is_hdf5: bool) -> bytes:
    memory = min(memory_size(), 2**30 + _LARGEST_EXPANSION * len(content))
    seconds = 20 + len(content) // 10**5
    script = Path(__file__).with_name("_matlab_child.py")
    arguments = ["hdf5" if is_hdf5 else "classic", str(memory), str(seconds)]
    child = subprocess.run(
        [sys.executable, "-P", str(script), *arguments],
        input=content,
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        check=False,
    )
    if child.returncode != 0:
        messages = child.stderr.decode(errors="replace").splitlines()
        cause = messages[-1] if child.returncode == 1 and messages else "its reader crashed"
        raise ValueError(f"the MATLAB file is truncated, damaged or too large: {cause[:200]!r}")
    return child.stdout
