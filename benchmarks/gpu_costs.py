"""What the GPU path costs the host beside cupyx, and how its kernels use memory. Needs no GPU.

It runs the real CuPy on the tests' mock driver (`make cuda-tools`), and so says nothing of the
time that a device takes. `krylovqr doctor` measures that.
"""

import argparse
import importlib
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "backends" / "cuda"))
mock_gpu, workloads = map(importlib.import_module, ("mock_gpu", "workloads"))


def print_host_costs(repeats: int) -> None:
    print(f"{'':30}{'host, µs':>10}{'launches':>10}{'uploads':>10}{'waits':>10}")
    for name, measure in workloads.host_work().items():
        seconds, *counts = measure(repeats)
        print(f"{name:30}{1e6 * seconds:10.0f}", *(f"{count:9.2f}" for count in counts), flush=True)


def print_sectors() -> None:
    cases = {
        name: workloads.panel_sectors(shape, np.float64) for name, shape in workloads.PANELS.items()
    }
    for name, step in workloads.STEPS.items():
        cases[name] = workloads.step_sectors(*step, np.float64)
    for name, matrix in workloads.MATRICES.items():
        for k in 1, 16:
            cases[f"{name}, k = {k}"] = workloads.product_sectors(matrix(), k, np.float64)
    print(f"{'':66}{'sectors a request':>18}{'over the ideal':>16}")
    for case, usages in cases.items():
        for kernel, usage in usages.items():
            moved = usage.moved
            print(f"{case:30}{kernel:36}{moved / usage.requests:18.1f}{moved / usage.ideal:16.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["host", "sectors"])
    parser.add_argument("--repeats", type=int, default=5, help="of which the best host time counts")
    arguments = parser.parse_args()
    if lack := mock_gpu.missing():
        sys.exit(lack)
    mock_gpu.install()
    if arguments.table == "host":
        print_host_costs(arguments.repeats)
    else:
        print_sectors()
