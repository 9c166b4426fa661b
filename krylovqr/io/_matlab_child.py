"""A script that turns the .mat file on standard input into a .npz file on standard output.

Each numeric variable, or field of a structure, becomes NAME:shape and NAME:data. A sparse one also
has NAME:indices and NAME:indptr, by columns. The arguments are the kind of file ("classic" or
"hdf5") and limits on bytes of memory and seconds of processor time.
"""

import io
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np
import scipy.io
from scipy import sparse

Variable = tuple[str, dict[str, Any]]

_NUMERIC_CLASSES = (b"double", b"single", b"logical", b"int", b"uint")


def _classic_variables(name: str, X: Any) -> Iterator[Variable]:
    if sparse.issparse(X):
        A = cast(Any, X).tocsc()
        yield name, {"shape": A.shape, "data": A.data, "indices": A.indices, "indptr": A.indptr}
    elif isinstance(X, np.ndarray) and not name.startswith("__"):
        if X.dtype.kind in "biufc":
            yield name, {"shape": X.shape, "data": X}
        elif X.dtype.names and X.size == 1 and "." not in name:
            for field in X.dtype.names:
                yield from _classic_variables(f"{name}.{field}", X[field].item())


def _hdf5_variables(group: Any, prefix: str = "") -> Iterator[Variable]:
    for name, node in _hdf5_children(group).items():
        matlab_class = np.bytes_(node.attrs.get("MATLAB_class", b""))
        if "MATLAB_sparse" in node.attrs:
            parts = {key: _hdf5_array(part) for key, part in _hdf5_children(node).items()}
            yield (
                prefix + name,
                {
                    "shape": (int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1),
                    "data": parts.get("data", np.zeros(0)),  # a zero matrix has only jc
                    "indices": parts.get("ir", np.zeros(0)).astype(np.int64),
                    "indptr": parts["jc"].astype(np.int64),
                },
            )
        elif matlab_class == b"struct" and not prefix:
            yield from _hdf5_variables(node, f"{name}.")
        elif matlab_class.startswith(_NUMERIC_CLASSES) and "MATLAB_empty" not in node.attrs:
            X = _hdf5_array(node).T  # MATLAB stores by columns
            yield prefix + name, {"shape": X.shape, "data": X}


def _hdf5_children(group: Any) -> dict[str, Any]:
    """The members of a group, without links, which could lead to other files."""
    import h5py

    names = list(group) if isinstance(group, h5py.Group) else []
    return {n: group[n] for n in names if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _hdf5_array(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} keeps its data in another file")
    X = dataset[()]
    return X["real"] + 1j * X["imag"] if X.dtype.names else X


def _limit_resources(memory: int, seconds: int) -> None:
    with suppress(ImportError, OSError, ValueError):  # not on Windows, nor above a stricter limit
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))


def _main(kind: str, memory: str, seconds: str) -> None:
    _limit_resources(int(memory), int(seconds))
    file: Any = io.BytesIO(sys.stdin.buffer.read())
    if kind == "hdf5":
        import h5py

        variables = list(_hdf5_variables(h5py.File(file, "r")))
    else:
        loaded = scipy.io.loadmat(file, spmatrix=False)
        variables = [found for item in loaded.items() for found in _classic_variables(*item)]
    arrays = {f"{name}:{key}": X for name, parts in variables for key, X in parts.items()}
    np.savez(output := io.BytesIO(), **arrays)
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    _main(*sys.argv[1:])
