"""What the GPU path costs the host beside cupyx, and how its kernels use memory. Needs no GPU.

It runs the real CuPy on the tests' mock driver (`make cuda-tools`), and so says nothing of the
time that a device takes. `krylovqr doctor` measures that.
"""

import importlib
import sys
from functools import partial
from types import ModuleType

import numpy as np

from .tables import ROOT, Table, Unavailable
from .timing import Options


def _workloads() -> ModuleType:
    sys.path.insert(0, str(ROOT / "tests" / "backends" / "cuda"))
    mock_gpu = importlib.import_module("mock_gpu")
    if lack := mock_gpu.missing():
        raise Unavailable(lack)
    mock_gpu.install()
    return importlib.import_module("workloads")


def host_costs(options: Options) -> Table:
    """The time is the best of five."""
    table = Table(["Work", "Launches", "Uploads", "Waits", "Host, µs"])
    for name, measure in options.chosen(_workloads().host_work()):
        seconds, *counts = measure(5)
        table.add(name, *map(float, counts), round(1e6 * seconds))
    return table


def sectors(options: Options) -> Table:
    work, cases = _workloads(), {}
    for name, shape in work.PANELS.items():
        cases[name] = partial(work.panel_sectors, shape)
    for name, step in work.STEPS.items():
        cases[name] = partial(work.step_sectors, *step)
    for name, matrix in work.MATRICES.items():
        for k in 1, 16:
            cases[f"{name}, k = {k}"] = partial(work.product_sectors, matrix(), k)
    table = Table(["Kernel", "Sectors a request", "Over the ideal"])
    for case, count in options.chosen(cases):
        for kernel, usage in count(np.float64).items():
            table.add(f"{case}: {kernel}", usage.moved / usage.requests, usage.moved / usage.ideal)
    return table
