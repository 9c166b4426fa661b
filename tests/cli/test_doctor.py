"""``krylovqr doctor``, with no GPU, a sound one and a faulty one."""

import functools
import itertools
import re
import sys

import numpy as np
import pytest

import krylovqr
from krylovqr._backends import cuda, sparse
from krylovqr._backends.cuda import kernels, trials
from krylovqr._backends.cuda.sparse_algebra import DeviceSparse
from krylovqr._cli import doctor, trial_runs

FILLING_SHAPES = trials.filling_shapes


@pytest.fixture(autouse=True)
def _small_problems(monkeypatch):
    sizes = {"PANEL_ROWS": 500, "PANEL_COLUMNS": (3, 8), "REPEATS": 1}
    for name, value in (sizes | {"SOLVE_GRID": (4, 4, 4), "SOLVE_COLUMNS": (2,)}).items():
        monkeypatch.setattr(trial_runs, name, value)
    monkeypatch.setattr(doctor, "CHECK_GRID", (15, 14))
    monkeypatch.setattr(doctor, "FENCE_REPEATS", 2)
    monkeypatch.setattr(trials, "filling_shapes", lambda: [trials.Shape(1, 600, 1, 1)])


@pytest.fixture
def _few_trials(monkeypatch):
    monkeypatch.setattr(trials, "DTYPES", [np.dtype(float)])
    monkeypatch.setattr(trials, "SHAPES", [trials.Shape(2, 30, 1, 2)])
    monkeypatch.setattr(trials, "OPERATIONS", [trials.count_sketch, trials.inner])


def report(capsys):
    """The text after each label."""
    lines = capsys.readouterr().out.splitlines()
    return dict([*re.split(r"  +", line, maxsplit=1), ""][:2] for line in lines)


def test_without_cupy_it_describes_the_host(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert doctor.main() == 0
    rows = report(capsys)
    assert (rows["krylovqr"], rows["numpy"]) == (krylovqr.__version__, np.__version__)
    assert rows["Instruction set"] == krylovqr._backends.host_backend().instruction_set
    assert re.fullmatch(r"\d+ on \d+ usable cores", rows["Threads"])
    assert "cuda13" in rows["GPU"]


@pytest.mark.thorough
def test_on_a_gpu_it_runs_every_kernel_and_solver(mock_gpu, emulated_cupy, capsys):
    with mock_gpu.traffic() as traffic:
        status = doctor.main()
    rows = report(capsys)
    assert status == 0, rows
    assert traffic.launches.keys() >= kernels.INSTANCES.keys()
    assert (rows["GPU 1"], rows["CUDA driver"]) == ("Mock A100, sm_80, 8 GiB", "13.0")
    for name in (
        "block_gmres",
        "sstep_gmres",
        "block_cg",
        "block_minres",
        "gmres",
        "cg",
        "qr hhqr",
        "amg",
        "solve",
    ):
        assert rows[name] == "ok"
    assert rows["columns"].split() == ["rand_cholqr", "cholqr2", "scholqr3", "cupy.linalg.qr"]
    assert len(rows["8"].split()) == 4
    for name in "solve", "block_cg", "cupyx's cg", "block_gmres", "cupyx's gmres":
        assert float(rows[f"{name}, 2 columns"].split()[-1]) <= 1e-8


@pytest.mark.usefixtures("_few_trials")
def test_a_wrong_kernel_is_named(emulated_cupy, monkeypatch, capsys):
    source = kernels.source
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace("z & 1 ?", "z & 2 ?"))
    monkeypatch.setattr(cuda, "_one_per_device", functools.cache(cuda.CudaBackend))
    assert doctor.main() == 1
    rows = report(capsys)
    failed = [name for name, text in rows.items() if text.startswith("FAILED in float64")]
    assert failed == ["kernel count_sketch", "qr rand_qr", "chebyshev"]  # its start vector
    assert "columns" not in rows


@pytest.mark.usefixtures("_few_trials")
def test_a_small_gpu_is_timed_as_far_as_it_goes(mock_gpu, emulated_cupy, monkeypatch, capsys):
    monkeypatch.setattr(trial_runs, "PANEL_COLUMNS", (3, 20_000))
    emulated_cupy.get_default_memory_pool().free_all_blocks()
    monkeypatch.setattr(mock_gpu.machine, "capacity", mock_gpu.machine.used + (4 << 20))
    assert doctor.main() == 0
    rows = report(capsys)
    assert (len(rows["3"].split()), rows["20000"]) == (4, "too little memory")


def test_a_fault_that_shows_only_on_a_full_device_is_found(emulated_cupy, monkeypatch):
    """The sum leaves out the last of an A100's 432 blocks."""
    source, whole, short = kernels.source, "share < shares;", "share < least(shares, 431);"
    trials.check_fences(FILLING_SHAPES()[0], np.dtype(float), 2)
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace(whole, short))
    monkeypatch.setattr(cuda, "_one_per_device", functools.cache(cuda.CudaBackend))
    with pytest.raises(AssertionError, match="Not equal"):
        trials.check_fences(FILLING_SHAPES()[0], np.dtype(float), 2)


@pytest.mark.parametrize("wrong_call", [0, 1])
@pytest.mark.parametrize(("name", "label"), [("solve", "solve, 2 columns"), ("qr", "3")])
def test_one_wrong_result_among_the_timed_runs_fails(
    emulated_cupy, monkeypatch, capsys, name, label, wrong_call
):
    function, calls = getattr(trial_runs, name), itertools.count()

    def faulty(*arguments, **options):
        result = function(*arguments, **options)
        if next(calls) == wrong_call:
            (result[0] if name == "qr" else result)[5] += 1e-6
        return result

    monkeypatch.setattr(trial_runs, name, faulty)
    monkeypatch.setattr(doctor, "_checks", lambda gpu: [])
    assert doctor.main() == 1
    [failure] = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert failure.startswith(label)


@pytest.mark.thorough
def test_a_set_up_that_only_costs_steps_fails(emulated_cupy, monkeypatch, capsys):
    def too_large(self, *factors, multiply=DeviceSparse.multiply, **options):
        product = multiply(self, *factors, **options)
        return self.with_values(product, 10 * product.data)

    monkeypatch.setattr(sparse, "HOST_ROWS", 0)
    monkeypatch.setattr(trial_runs, "SOLVE_GRID", (24, 24))
    assert trial_runs.time_set_ups(cuda.cuda_backend()) == 0
    monkeypatch.setattr(DeviceSparse, "multiply", too_large)
    assert trial_runs.time_set_ups(cuda.cuda_backend()) > 0
    rows = report(capsys)
    assert re.fullmatch(r"FAILED: .* steps, to the host's .*", rows["amg, diffusion"])
    assert "FAILED" not in rows["jacobi, diffusion"]


def test_a_gpu_that_is_too_old_fails(mock_gpu, emulated_cupy, monkeypatch, capsys):
    monkeypatch.setattr(cuda, "_one_per_device", cuda.CudaBackend)
    monkeypatch.setitem(mock_gpu.driver.ATTRIBUTES, 75, 6)
    assert doctor.main() == 1
    assert report(capsys)["GPU"].startswith("FAILED: GPU 0 has compute capability 6.0")
