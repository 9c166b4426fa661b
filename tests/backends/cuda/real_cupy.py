"""Questions for the installed CuPy that need no device.

`ask` puts them in a process of their own, where the stand-in cannot be in the way.
"""

import importlib.util
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock


def ask(question, *arguments):
    request = json.dumps([question.__name__, arguments])
    run = subprocess.run([sys.executable, __file__], input=request, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def nvrtc_problem():
    """Why CuPy and NVRTC cannot be used, or None."""
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        return repr(error)
    return None


def assembler_reports(architecture):
    """ptxas's account of each kernel, compiled alone and with CuPy's options, as at run time."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram
    from cupy_backends.cuda.libs import nvrtc

    from krylovqr._backends.cuda import kernels

    options = (
        *assemble_cupy_compiler_options(kernels.OPTIONS),
        *("-ftz=true", f"-arch={architecture}", "--device-as-default-execution-space"),
        *("--ptxas-options=-v", "--no-cache"),
    )
    reports = {}
    for name, file in kernels.INSTANCES.items():
        program = _NVRTCProgram(kernels.source(file), file, name_expressions=[name], method="cubin")
        cubin, symbols = program.compile(options)
        assert symbols[name].encode() in cubin
        reports[name] = nvrtc.getProgramLog(program.ptr)
    return reports


def unknown(uses):
    """Those of the ``(dotted name, keywords)`` that CuPy lacks."""
    from cupy_backends.cuda import libs

    for library in ("cublas", "cusolver", "cusparse"):  # a gigabyte, and no signature needs it
        vars(libs)[library] = sys.modules[f"{libs.__name__}.{library}"] = mock.MagicMock()
    importlib.import_module("cupyx.scipy.sparse.linalg")
    missing = []
    for name, keywords in uses:
        root, *path = name.split(".")
        target = importlib.import_module(root)
        try:
            for part in path:
                target = getattr(target, part)
        except AttributeError:
            missing += [] if _set_on_instances(target, part) else [name]
            continue
        missing += [f"{name}({word}=)" for word in keywords if word not in _parameters(target)]
    return missing


def _set_on_instances(cls, attribute):
    """No instance can be made without a device, so this reads the constructors."""
    constructors = [base.__init__ for base in getattr(cls, "__mro__", ())]
    sources = map(inspect.getsource, filter(inspect.isfunction, constructors))
    return any(f"self.{attribute} = " in source for source in sources)


def _parameters(function):
    if inspect.isclass(function) and inspect.isfunction(function.__init__):
        chain = [base.__init__ for base in function.__mro__ if inspect.isfunction(base.__init__)]
        return [word for constructor in chain for word in _parameters(constructor)]
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled: the docstring opens with the signature
        if type(function).__name__ == "ufunc":
            return _parameters(function.__call__)
        signature = re.search(r"\((.*)\)", function.__doc__)[1]
        documented = re.findall(r"^ +(\w+) \(.*\):", function.__doc__, re.MULTILINE)
        return re.findall(r"(\w+)(?:=|,|$)", signature) + documented


def source_of(module):
    root, *parts = module.split(".")
    folder = Path(importlib.util.find_spec(root).origin).parent
    return folder.joinpath(*parts).with_suffix(".py").read_text("utf-8")


def refusal_without_a_device():
    """What krylovqr says when CuPy is installed and sees no GPU."""
    import os

    from krylovqr._backends import backend_for

    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    try:
        backend_for("cuda")
    except RuntimeError as error:
        return str(error)
    return None


if __name__ == "__main__":
    name, arguments = json.load(sys.stdin)
    json.dump(globals()[name](*arguments), sys.stdout)
