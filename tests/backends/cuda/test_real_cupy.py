"""What the real CuPy and NVRTC can confirm without a device."""

import ast
import inspect
import re
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import real_cupy
from problems import assert_solved, random_array, tridiagonal
from real_cupy import ask

import krylovqr
from krylovqr._backends.cuda import kernels


@pytest.fixture(scope="module", autouse=True)
def _installed(missing_cuda_tool):
    if problem := ask(real_cupy.nvrtc_problem):
        missing_cuda_tool(f"needs cupy-cuda13x and cuda-toolkit[nvrtc,cudart]: {problem}")


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_kernel_compiles_and_stays_in_registers(architecture):
    reports = ask(real_cupy.assembler_reports, architecture)
    assert reports.keys() == kernels.INSTANCES.keys()
    for name, report in reports.items():
        assert "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in report, name
        assert not re.search(r"[1-9]\d* bytes (stack|spill)|warning", report), report
        registers = int(re.search(r"Used (\d+) registers", report)[1])
        assert 2 * kernels.THREADS * registers <= 65536, f"{name} leaves room for one block only"


def uses_in_the_package():
    """Every dotted name that goes through ``xp``, ``cupy`` or ``cupyx``, with a call's keywords."""
    for path in Path(krylovqr.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            call = isinstance(node, ast.Call)
            target = node.func if call else node
            if not isinstance(target, ast.Attribute):
                continue
            if match := re.fullmatch(
                r"(?:\w+\.)*?(xp|cupy|cupyx)((?:\.\w+)+)", ast.unparse(target)
            ):
                keywords = [word.arg for word in node.keywords if word.arg] if call else []
                yield ("cupyx" if match[1] == "cupyx" else "cupy") + match[2], keywords


def offers(name, value):
    """The public names and keywords under one of the stand-in's objects."""
    if inspect.isclass(value) and not issubclass(value, Exception):
        yield name, [] if name == "cupy.ndarray" else keywords_of(value.__init__)
        for member in [*dir(value), *inspect.get_annotations(value)]:
            attribute = getattr(value, member, None)
            if not member.startswith("_"):
                yield f"{name}.{member}", keywords_of(attribute)
            elif member.startswith("__") and inspect.isfunction(attribute):  # an operator
                yield f"{name}.{member}", []
    else:
        yield name, keywords_of(value)


def keywords_of(function):
    if not inspect.isfunction(function):
        return []
    parameters = inspect.signature(function).parameters.values()
    optional = [p.name for p in parameters if p.default is not p.empty]
    return getattr(function, "keywords", optional)


def test_the_package_uses_only_what_cupy_has():
    uses = list(uses_in_the_package())
    assert ("cupy.RawModule", ["code", "options", "name_expressions"]) in uses
    assert ask(real_cupy.unknown, uses) == []


def test_the_standin_offers_only_what_cupy_has(standin):
    """So the methods and keywords of any code that runs on the stand-in exist too."""
    offered = [
        offer
        for module in standin.modules().values()
        for name, value in vars(module).items()
        if not name.startswith("_")
        for offer in offers(f"{module.__name__}.{name}", value)
    ]
    assert ("cupy.ndarray.astype", ["order", "copy"]) in offered
    for name in ("ndarray.__setitem__", "ndarray.__array_ufunc__", "cuda.MemoryPointer.ptr"):
        assert (f"cupy.{name}", []) in offered
    assert ask(real_cupy.unknown, offered) == []


def test_numpy_names_that_cupy_lacks_are_noticed():
    names = ["cupy.ndarray.resize", "cupy._core.flags.Flags.writeable"]
    names += ["cupyx.scipy.sparse.coo_matrix.indptr"]
    keywords = [("cupy.ndarray.max", ["initial"]), ("cupy.add", ["where"])]
    missing = ask(real_cupy.unknown, [(name, []) for name in names] + keywords)
    assert missing == [*names, "cupy.ndarray.max(initial=)", "cupy.add(where=)"]


def test_cupys_own_linear_operator_runs_on_the_standin(emulated_cupy):
    """krylovqr subclasses it and looks into its private parts, so the name alone is not enough."""
    cupy, sparse = emulated_cupy, sys.modules["cupyx.scipy.sparse"]
    cupy.dtype, cupy.isscalar, cupy.result_type = np.dtype, np.isscalar, np.result_type
    sparse._util = SimpleNamespace(isshape=lambda shape: len(shape) == 2)
    real = ModuleType("cupyx.scipy.sparse.linalg._interface")
    exec(ask(real_cupy.source_of, real.__name__), vars(real))
    LinearOperator = sparse.linalg.LinearOperator = real.LinearOperator
    S, B = tridiagonal(30), random_array((30, 3))
    A, shapes = sparse.csr_matrix(S), set()

    def product(X):
        shapes.add(X.shape)
        return A @ X

    by_columns = LinearOperator(S.shape, product, dtype=float)
    by_blocks = LinearOperator(S.shape, product, matmat=product, dtype=float)
    M = krylovqr.preconditioners.jacobi(A)
    assert isinstance(M, LinearOperator)
    np.testing.assert_allclose((M.H @ cupy.asarray(B)).get(), B / 4)
    for operator, expected in [
        (by_columns, {(30,)}),
        (by_blocks, {(30, 3)}),
        (0.5 * (by_blocks + by_blocks), {(30, 3)}),
        (0.5 * (by_blocks + by_columns), {(30,)}),
        (real.aslinearoperator(A), set()),
    ]:
        shapes.clear()
        X, info = krylovqr.block_cg(operator, cupy.asarray(B), M=M)
        assert_solved(S, (X.get(), info), B, 1e-5)
        assert shapes == expected


def test_no_driver_or_device_is_explained():
    assert "nvidia-smi" in ask(real_cupy.refusal_without_a_device)
