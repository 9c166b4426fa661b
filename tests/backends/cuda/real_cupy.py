"""Questions for the installed CuPy, which `ask` puts in a process that has no mock GPU."""

import json
import subprocess
import sys


def ask(question, *arguments):
    request = json.dumps([question.__name__, arguments])
    run = subprocess.run([sys.executable, __file__], input=request, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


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
