"""Runs the examples in the README and the manual: each page as one script, top to bottom.

Python blocks run, and so do the lines of shell blocks that start with ``krylovqr``. To leave a
block out, put ``<!-- not run: reason -->`` on the line before it. A block after
``<!-- needs: library -->`` is a script of its own, which clients/test_recipes.py runs.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"(?:(?P<excused><!-- not run: .+ -->\n)|<!-- needs: (?P<needs>\w+) -->\n)?"
    r"^ *```(?P<language>\w*).*\n(?P<code>(?s:.*?))^ *```$",
    re.MULTILINE,
)
COMMAND = re.compile(r"^(?:\$ )?(krylovqr (?:.*\\\n)*.*)", re.MULTILINE)

#: Loaded by every Python that a page starts, so that no example downloads a matrix.
OFFLINE = """
import sys

def refuse(event, arguments):
    if event == "socket.getaddrinfo":
        raise RuntimeError("this example needs the network: mark it as not run")

sys.addaudithook(refuse)
"""


def examples(page, needs):
    """The Python code of each example, after the number of lines above it."""
    for block in BLOCK.finditer(page):
        if block["excused"] or block["needs"] != needs:
            continue
        code, above = textwrap.dedent(block["code"]), page.count("\n", 0, block.start("code"))
        if block["language"] == "python":
            yield above, code
        elif block["language"] in ("sh", "bash", "shell", "console"):
            for command in COMMAND.finditer(code):
                line = f"{shlex.quote(sys.executable)} -m {command[1]}"
                call = f"__import__('subprocess').run({line!r}, shell=True, check=True)\n"
                yield above + code.count("\n", 0, command.start()), call


def script_of(page, needs=None):
    """It keeps the page's line numbers, for tracebacks."""
    script = ""
    for above, code in examples(page, needs):
        script += "\n" * (above - script.count("\n")) + code
    return script


def run(script, folder):
    """In a folder that has the repository's sample files, and takes what the examples write."""
    shutil.copytree(ROOT / "matrices", folder / "matrices")
    (folder / "page.py").write_text(script, encoding="utf-8")
    (folder / "sitecustomize.py").write_text(OFFLINE, encoding="utf-8")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")])),
        "KRYLOVQR_MATRICES": str(folder / "cache"),
        "MPLBACKEND": "agg",
    }
    command = [sys.executable, "-W", "error", "page.py"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = {path.name: script for path in PAGES if (script := script_of(path.read_text("utf-8")))}


@pytest.mark.host
@pytest.mark.parametrize("name", SCRIPTS)
def test_the_examples_run(name, tmp_path):
    if "mpi4py" in SCRIPTS[name]:
        pytest.importorskip("mpi4py")
    done = run(SCRIPTS[name], tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_broken_example_fails_at_its_line(tmp_path):
    page = """\
        ```python
        x = 1
        ```
        <!-- not run: it would end the page early -->
        ```python
        raise SystemExit
        ```
        ```sh
        exit 1
        krylovqr solve \\
          missing.mtx
        ```
        """
    done = run(script_of(textwrap.dedent(page)), tmp_path)
    assert 'page.py", line 10' in done.stderr
    assert "exit status 2" in done.stderr
