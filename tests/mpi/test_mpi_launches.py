"""Runs the files ranks_*.py under mpiexec, where every rank is a pytest of its own.

To run some by hand: ``mpiexec -n 3 python -m mpi4py -m pytest -x tests/mpi/ranks_solvers.py``.
``-m mpi4py`` aborts all ranks when a test fails on one. The variable MPIEXEC names another
launcher, of MPICH or Open MPI.
"""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
MPIEXEC = (
    os.environ.get("MPIEXEC")
    or shutil.which("mpiexec", path=sysconfig.get_path("scripts"))
    or shutil.which("mpiexec")
)
#: Open MPI refuses root, and more ranks than cores, unless it is told. MPICH ignores these.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
TIME_LIMIT = 300  # seconds; a hang must fail, and a busy machine must not

pytestmark = pytest.mark.skipif(
    MPIEXEC is None or importlib.util.find_spec("mpi4py") is None,
    reason="needs mpi4py and mpiexec",
)


@functools.cache
def choice_of_library():
    """mpi4py prefers a library in its own environment, which the system's Open MPI cannot start."""
    version = subprocess.run([MPIEXEC, "--version"], capture_output=True, text=True).stdout
    is_open_mpi, is_ours = re.search("Open ?(MPI|RTE)", version), MPIEXEC.startswith(sys.prefix)
    return {"MPI4PY_MPIABI": "openmpi"} if is_open_mpi and not is_ours else {}


def launch(ranks, *arguments, folder, threads="1"):
    """The output of ``python -m mpi4py ARGUMENTS`` on so many ranks, all of which must succeed."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment |= {"OMP_NUM_THREADS": threads} if threads else {}
    environment |= OPEN_MPI | choice_of_library() | {"LAUNCHED_RANKS": str(ranks)}
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process:
        try:
            output, _ = process.communicate(timeout=TIME_LIMIT)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpiexec end its ranks
            pytest.fail(f"no end after {TIME_LIMIT} s:\n{process.communicate()[0]}")
    assert process.returncode == 0, output
    return output


def run_tests(ranks, *arguments, **options):
    quiet = "-xq", "-p", "no:cacheprovider", "-c", ROOT / "pyproject.toml"
    output = launch(ranks, "-m", "pytest", *quiet, *arguments, **options)
    assert len(re.findall(r"\d+ passed", output)) == ranks, output


@pytest.mark.host
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_on_the_cpu(ranks, tmp_path):
    names = "reductions", "matrix", "qr", "solvers", "failures"
    files = [HERE / f"ranks_{name}.py" for name in names]
    files += [HERE / "ranks_multigrid.py"] if ranks in (2, 3) else []
    files += [HERE / "ranks_options.py"] if ranks == 2 else []
    files += [HERE / "ranks_solve.py"] if ranks == 3 else []
    files += [HERE / "ranks_factors.py"] if ranks == 3 else []
    files += [HERE / "ranks_lstsq.py", HERE / "ranks_eigsh.py"] if ranks == 3 else []
    examples = (
        ROOT / "krylovqr" / "distributed.py",
        ROOT / "krylovqr" / "_api" / "distributed_matrix.py",
    )
    run_tests(ranks, *files, *examples, folder=tmp_path)


def test_on_gpus(tmp_path, pytestconfig, request):
    device = pytestconfig.getoption("--device")
    if device != "cuda":
        request.getfixturevalue("mock_gpu")  # skips where it cannot be built
    run_tests(3, HERE / "ranks_gpu.py", "--device", device, folder=tmp_path)


@pytest.mark.host
@pytest.mark.parametrize("threads", [None, "3"])
def test_ranks_share_the_cores(threads, tmp_path):
    run_tests(2, HERE / "ranks_cores.py", folder=tmp_path, threads=threads)


@pytest.mark.host
def test_the_example_in_the_manual(tmp_path):
    page = (ROOT / "docs" / "mpi.md").read_text(encoding="utf-8")
    blocks = re.findall(r"(?<!-->\n)```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "example.py").write_text("\n".join(blocks), encoding="utf-8")
    assert launch(2, "example.py", folder=tmp_path).count("Solved: True") == 1
