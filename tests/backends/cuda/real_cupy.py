"""Questions for the installed CuPy, which `ask` puts in a process that has no mock GPU."""

import json
import re
import subprocess
import sys

from toolchain import cached


def ask(question, *arguments):
    request = json.dumps([question.__name__, arguments])
    run = subprocess.run([sys.executable, __file__], input=request, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def assembler_reports(architecture):
    """ptxas's account of each kernel, compiled with CuPy's options, as at run time."""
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
    for file in dict.fromkeys(kernels.INSTANCES.values()):
        names = [name for name in kernels.INSTANCES if kernels.INSTANCES[name] == file]

        def assemble(path, file=file, names=names):
            program = _NVRTCProgram(
                kernels.source(file), file, name_expressions=names, method="cubin"
            )
            symbols, log = program.compile(options)[1], nvrtc.getProgramLog(program.ptr)
            assert "warning" not in log, log
            parts = {part.split("'")[1]: part for part in log.split("Compiling entry function")[1:]}
            path.write_text(json.dumps({name: parts[symbols[name]] for name in names}))

        inputs = kernels.source(file), names, options, nvrtc.getVersion()
        reports |= json.loads(cached(inputs, ".json", assemble).read_text())
    return reports


def global_loads(name):
    """The kinds of instruction by which a kernel reads global memory."""
    from cupy.cuda.compiler import _NVRTCProgram

    from krylovqr._backends.cuda import kernels

    source = kernels.source(kernels.INSTANCES[name])
    program = _NVRTCProgram(source, "loads.cu", name_expressions=[name], method="ptx")
    ptx = program.compile((*kernels.OPTIONS, "-arch=compute_80"))[0]
    return sorted(set(re.findall(r"ld\.global(?:\.nc)?", ptx.decode())))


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
