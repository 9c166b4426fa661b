"""Compiles C and C++ for the mock GPU and the emulator, and keeps the results between runs."""

import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "krylovqr-tests")


def cached(inputs, suffix, make):
    """The file that ``make(path)`` writes for these inputs. Processes may race for it."""
    path = CACHE / (hashlib.sha256(repr((inputs, _version())).encode()).hexdigest()[:24] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            make(Path(folder, "output"))
            Path(folder, "output").replace(path)
    return path


def compiled(code, flags, suffix=".so"):
    """What g++ makes of ``code``."""
    return cached((code, flags), suffix, functools.partial(compile_to, code, flags))


def compile_to(code, flags, path):
    command = ["g++", "-fPIC", "-xc++", "-", "-xnone", *flags, "-o", path]
    subprocess.run(command, input=code.encode(), check=True)


@functools.cache
def _version():
    return subprocess.check_output(["g++", "--version"])
