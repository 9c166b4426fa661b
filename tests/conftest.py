import importlib
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.register_profile("emulated", settings.get_profile("seeded"), max_examples=20)
settings.load_profile("seeded")

# This folder is not a package, as it would hide the `cuda` namespace that CuPy imports from.
sys.path.insert(0, str(Path(__file__).parent / "backends" / "cuda"))
gpu = importlib.import_module("mock_gpu")

#: Each marker's meaning, and the values of --device under which its tests are skipped.
MARKERS = {
    "large": ("too slow for the mock GPU", {"emulated"}),
    "thorough": ("a slow study of the CUDA kernels, which `make test-gpu` runs", set()),
    "host": ("about the CPU alone", {"emulated", "cuda"}),
}


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cpu", "emulated", "cuda"],
        default="cpu",
        help="where the solvers run: the CPU, the real CuPy on a mock GPU, or a GPU",
    )
    parser.addoption(
        "--require-cuda-tools",
        action="store_true",
        help="fail, and do not skip, a test that needs CuPy, NVRTC or g++ and finds none",
    )


def pytest_configure(config):
    # A job in the background starts with Ctrl-C ignored, and would pass that on to its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, (meaning, _) in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    if config.getoption("--device") != "cuda":
        os.environ.update(gpu.ENVIRONMENT)  # whichever test imports CuPy first
    if config.getoption("--device") == "emulated":
        if not gpu.missing():
            gpu.install()
        elif config.getoption("--require-cuda-tools"):
            raise pytest.UsageError(gpu.missing())
        settings.load_profile("emulated")
    elif config.getoption("--device") == "cuda":
        from krylovqr._backends.cuda import cuda_backend

        try:
            cuda_backend()
        except (ImportError, RuntimeError) as error:
            raise pytest.UsageError(f"--device cuda: {error}") from error


def pytest_collection_modifyitems(config, items):
    lack = config.getoption("--device") == "emulated" and gpu.missing()
    for item in items:
        if lack:
            item.add_marker(pytest.mark.skip(reason=lack))
        for name, (meaning, devices) in MARKERS.items():
            if config.getoption("--device") in devices and item.get_closest_marker(name):
                item.add_marker(pytest.mark.skip(reason=meaning))


@pytest.fixture(scope="session")
def device(pytestconfig):
    """The solvers' ``device``: ``"cuda"`` on a real or emulated GPU, otherwise ``"cpu"``."""
    return "cpu" if pytestconfig.getoption("--device") == "cpu" else "cuda"


@pytest.fixture(scope="session")
def missing_cuda_tool(pytestconfig):
    """Call it with a reason to skip the test, or to fail it under --require-cuda-tools."""
    return pytest.fail if pytestconfig.getoption("--require-cuda-tools") else pytest.skip


@pytest.fixture(scope="session")
def mock_gpu(pytestconfig, missing_cuda_tool):
    """The package `mock_gpu`, installed under CuPy for the rest of this process."""
    if pytestconfig.getoption("--device") == "cuda":
        pytest.skip("a process has the mock GPU or a real one, not both")
    if lack := gpu.missing():
        missing_cuda_tool(lack)
    gpu.install()
    return gpu


@pytest.fixture
def emulated_cupy(mock_gpu):
    """CuPy on the mock GPU, even on a machine with a real one."""
    return mock_gpu.install()


@pytest.fixture
def cupy(request):
    """CuPy: on a GPU under ``--device cuda``, and otherwise on the mock."""
    if request.config.getoption("--device") == "cuda":
        return sys.modules["cupy"]
    return request.getfixturevalue("emulated_cupy")


@pytest.fixture(scope="session")
def public_matrices():
    """The folder of SuiteSparse matrices named by KRYLOVQR_MATRICES; skips the test without it."""
    folder = os.environ.get("KRYLOVQR_MATRICES")
    if not folder or not (Path(folder) / "memplus.mtx.gz").exists():
        pytest.skip("set KRYLOVQR_MATRICES to a folder with the public test matrices")
    return Path(folder)


@pytest.fixture
def expensive_factors(monkeypatch):
    """Makes `solve` iterate on systems of a test's size, as it would on far larger ones."""
    from krylovqr._automatic.methods import Lu

    cost = Lu.cost
    monkeypatch.setattr(Lu, "cost", lambda lu, A: cost(lu, A)._replace(analysis=1e6 * A.entries))
