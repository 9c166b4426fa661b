"""The dashboard's front page draws what the benchmarks measure."""

import importlib
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def results(monkeypatch):
    """As asv stores them, for each benchmark that exists: 0.125 on the CPU, skipped on a GPU."""
    monkeypatch.syspath_prepend(BENCHMARKS.parent)
    for module in "qr", "solvers", "eigenpairs", "least_squares":
        for group, suite in vars(importlib.import_module(f"benchmarks.asv.{module}")).items():
            for name in (name for name in dir(suite) if name.startswith(("time_", "track_"))):
                params = getattr(getattr(suite, name), "params", suite.params)
                values = [0.125 if device == "cpu" else math.nan for device in params[-1]]
                values *= math.prod(map(len, params[:-1]))
                yield f"{module}.{group}.{name}", [values, [list(map(repr, p)) for p in params]]


@pytest.mark.host
def test_one_commit_gives_graphs_and_keeps_asvs_pages(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    run = {
        "commit_hash": "0123456789",
        "date": 0,
        "params": {"cpu": "<b>fast</b>"},
        "result_columns": ["result", "params", "version"],
        "results": dict(results(monkeypatch)),
    }
    site, machine = tmp_path / "html", tmp_path / "results" / "machine"
    site.mkdir()
    machine.mkdir(parents=True)
    (machine / "01234567.json").write_text(json.dumps(run))
    (site / "index.html").write_text(asvs := "<title>airspeed velocity</title>")
    absent = "import sys; sys.modules['krylovqr'] = sys.modules['scipy'] = None"  # as beside asv
    code = f"{absent}; from benchmarks.charts.front_page import main; main()"
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=BENCHMARKS.parent, check=True)

    page = (site / "index.html").read_text("utf-8")
    assert "01234567, on &lt;b&gt;fast" in page
    assert [path.name for path in site.glob("*.svg")] == ["cpu.svg"]
    assert (site / "history.html").read_text() == asvs
    panels = (site / "cpu.svg").read_text("utf-8").split('<g id="axes_')[1:]
    assert len(panels) == 12
    assert all("<!-- 0.125 -->" in panel or "<!-- hhqr -->" in panel for panel in panels)
