"""The kernels break no rule of CUDA, and the emulator would notice if they did."""

import os
import subprocess
import sys
from importlib import metadata, resources

import emulator
import numpy as np
import pytest
import sanitized_trials

from krylovqr._backends import cuda
from krylovqr._backends.cuda import cuda_backend, kernels, trials
from krylovqr._backends.cuda.trials import DTYPES, OPERATIONS, SHAPES, Shape, check

pytestmark = [pytest.mark.usefixtures("mock_gpu"), pytest.mark.thorough]
DOUBLE = np.dtype(float)


def test_no_races_or_stray_accesses_in_any_kernel(mock_gpu):
    with emulator.running("watched"), mock_gpu.traffic() as traffic:
        for operation in OPERATIONS:
            for i, shape in enumerate(SHAPES):
                check(operation, shape, DTYPES[i % 2])
            for dtype in DTYPES:
                for shape in Shape(1, 9, 2, 1), Shape(2, 9, 1, 3):
                    check(operation, shape, dtype)
    assert traffic.launches.keys() >= kernels.INSTANCES.keys()


def test_address_and_undefined_behaviour_sanitizers_are_silent():
    runtime = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    nvrtc = next(file for file in metadata.files("nvidia-cuda-nvrtc") if "builtins" in file.name)
    environment = {
        "LD_PRELOAD": " ".join(runtime),
        "LD_LIBRARY_PATH": str(nvrtc.locate().parent),  # the sanitizer's dlopen ignores RUNPATH
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    run = subprocess.run(
        [sys.executable, sanitized_trials.__file__],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


#: The operation that reaches each file's barriers, in double precision.
REACHED_BY = {
    "common.cuh": trials.largest,
    "sparse.cuh": trials.long_rows,
    "chain.cu": trials.chained_products,
    "sketch.cu": trials.count_sketch,
    "reductions.cu": trials.inner,
    "solve_gram.cu": trials.solve_gram,
    "transforms.cu": trials.combine,
    "queue.cuh": trials.queued_passes,
    "passes.cu": trials.queued_passes,
    "algebra.cu": trials.queued_algebra,
}
BARRIERS = [
    pytest.param(line.strip(), operation, id=line.partition("// ")[2])
    for file, operation in REACHED_BY.items()
    for line in (resources.files(cuda) / file).read_text("utf-8").splitlines()
    if "__syncthreads" in line
]


def try_out(operation):
    for shape in Shape(2, 600, 1, 9), Shape(2, 2100, 1, 1):
        check(operation, shape, DOUBLE)


@pytest.mark.parametrize("operation", dict.fromkeys(REACHED_BY.values()))
def test_unchanged_kernels_pass_where_their_mutants_fail(operation):
    with emulator.running("watched"):
        try_out(operation)


def fails_with(old, new, operation, message):
    with (
        emulator.running("watched", lambda code: code.replace(old, new)),
        pytest.raises(emulator.KernelError, match=message),
    ):
        try_out(operation)


@pytest.mark.parametrize(("barrier", "operation"), BARRIERS)
def test_removing_any_barrier_is_caught(barrier, operation):
    fails_with(barrier, "", operation, "data race|before any write")


@pytest.mark.parametrize(
    ("old", "new", "operation", "message"),
    [
        ("atomicAdd(&", "[](T* p, T x) { *p += x; }(&", trials.count_sketch, "data race"),
        ("entry >= size) return", "entry > size) return", trials.add, "outside"),
        ("S sum{};", "S sum{}; if (threadIdx.x) __syncthreads();", trials.product, "diverg"),
        ("entry = global_thread()", "entry = threadIdx.x", trials.add, "data race"),
    ],
    ids=["no atomic", "off by one", "divergent barrier", "race between blocks"],
)
def test_other_faults_are_caught(old, new, operation, message):
    fails_with(old, new, operation, message)


@pytest.mark.parametrize(
    ("place", "wrong"),
    [(0, np.ones((2, 2))), (1, 1.0), (1, np.int32(1)), (2, np.int64(2)), (4, "float32"), (0, None)],
    ids=["host array", "Python float", "narrow", "wide", "pointer", "None"],
)
def test_kernel_arguments_must_have_their_c_types(emulated_cupy, place, wrong):
    """CuPy itself checks none."""
    kernel, out = ("fold", DOUBLE, "Sum"), emulated_cupy.empty(1)
    arguments = [emulated_cupy.ones(2), np.int64(1), np.int32(2), np.int32(1), out]
    with emulator.running("watched"):
        cuda_backend().launch(kernel, 1, *arguments)
        assert out.item() == 2
        arguments[place] = out.astype(wrong) if isinstance(wrong, str) else wrong
        with pytest.raises(TypeError, match=f"argument {place} of fold"):
            cuda_backend().launch(kernel, 1, *arguments)
