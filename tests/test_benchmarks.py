"""The benchmarks' command runs, counts only true answers, and keeps the manual up to date."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from problems import poisson

pytestmark = pytest.mark.host
ROOT = Path(__file__).parents[1]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


def test_each_name_has_a_function(load):
    pytest.importorskip("skfem")
    for path, _ in load("__main__").BENCHMARKS.values():
        module, _, function = path.rpartition(".")
        assert callable(getattr(load(module), function))


def test_the_manual_shows_the_stored_results(load):
    tables = load("tables")
    for path in (ROOT / "docs").glob("*.md"):
        page = path.read_text("utf-8")
        assert tables.restated(page) == page, path.name


def test_some_rows_are_stored_among_the_others_and_a_gap_shows(load, monkeypatch, tmp_path):
    tables = load("tables")
    monkeypatch.setattr(tables, "RESULTS", tmp_path)
    for rows, is_partial in ([["a", 2.0], ["b", 1.0], ["c", ""]], False), ([["b", 8.0]], True):
        tables.store("x", tables.Table(["System", "Gain"], ["Gain"], rows), {}, is_partial)
    assert json.loads((tmp_path / "x.json").read_text())["rows"] == [["a", 2], ["b", 8], ["c", ""]]
    page = tables.restated("Before\n<!-- benchmark: x -->\nold\n<!-- end -->\nAfter")
    assert "old" not in page
    assert "| **Geometric mean** | **4.00** (2 of 3) |" in page


def test_a_time_counts_only_with_its_residual(load, tmp_path):
    load("systems").save(tmp_path, poisson(12), np.ones(144))
    timed = load("race.python_entrants").timed
    assert timed(tmp_path, "definite", "named-cg", 1e-8) > 0
    with pytest.raises(load("timing").NoTime, match="residual"):
        timed(tmp_path, "definite", "named-cg", 1e-30)
