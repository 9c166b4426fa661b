"""A benchmark's result: printed as it grows, stored, and quoted by the manual."""

import json
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
#: Where a page of the manual shows a stored table.
QUOTATION = re.compile(r"(<!-- benchmark: ([\w-]+) -->\n)(?s:.*?)(<!-- end -->)")

#: A measurement, a count, or a word or two on why there is none.
Cell = float | int | str


class Unavailable(Exception):
    """The benchmark cannot run as it was asked to."""


@dataclass
class Table:
    """The first cell of a row is its name. The columns in ``ratios`` are summed up below."""

    columns: list[str]
    ratios: list[str] = field(default_factory=list)
    rows: list[list[Cell]] = field(default_factory=list)
    has_failure: bool = False

    def add(self, *cells: Cell) -> None:
        self.rows.append([float(f"{c:.4g}") if isinstance(c, float) else c for c in cells])
        print(*self.body()[0 if len(self.rows) == 1 else -1 :], sep="\n", flush=True)

    def body(self) -> list[str]:
        is_numeric = (
            any(not isinstance(cell, str) for cell in cells)
            for cells in zip(*self.rows, strict=True)
        )
        rule = "|" + "".join("--:|" if numeric else "---|" for numeric in is_numeric)
        return [_line(self.columns), rule, *map(_line, self.rows)]

    def footer(self) -> Iterator[str]:
        """A column that lacks a figure says so, since its mean leaves a failure out."""
        summaries = {"Geometric mean": statistics.geometric_mean, "Least": min, "Most": max}
        for title, summary in summaries.items() if self.ratios and self.rows else ():
            cells = [f"**{title}**"]
            for place, column in enumerate(self.columns[1:], start=1):
                values = [row[place] for row in self.rows if isinstance(row[place], float)]
                share = f" ({len(values)} of {len(self.rows)})" * (len(values) < len(self.rows))
                is_shown = values and column in self.ratios
                cells.append(f"**{_text(summary(values))}**{share}" if is_shown else "")
            yield _line(cells)


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:,.0f}" if isinstance(cell, int) or cell >= 99.95 else f"{cell:#.3g}"


def _line(cells: Iterable[Cell]) -> str:
    return f"| {' | '.join(map(_text, cells))} |"


def stored(name: str) -> Table:
    record = json.loads((RESULTS / f"{name}.json").read_text("utf-8"))
    return Table(record["columns"], record["ratios"], record["rows"])


def store(name: str, table: Table, machine: dict[str, Cell], is_partial: bool) -> None:
    """A partial table replaces the stored rows of the same names, and leaves the others."""
    path, rows = RESULTS / f"{name}.json", table.rows
    if is_partial and path.exists() and (old := stored(name)).columns == table.columns:
        rows = list({row[0]: row for row in [*old.rows, *rows]}.values())
    head = {"machine": machine, "columns": table.columns, "ratios": table.ratios}
    encode = json.JSONEncoder(ensure_ascii=False).encode
    lines = [f"  {encode(key)}: {encode(value)}," for key, value in head.items()]
    lines += ['  "rows": [', ",\n".join(f"    {encode(row)}" for row in rows), "  ]"]
    path.write_text("\n".join(["{", *lines, "}\n"]), "utf-8")


def restated(page: str) -> str:
    """With the stored tables in the places that quote them."""

    def quotation(found: re.Match[str]) -> str:
        if not (RESULTS / f"{found[2]}.json").exists():
            return found[0]
        table = stored(found[2])
        return "\n".join([found[1], *table.body(), *table.footer(), "", found[3]])

    return QUOTATION.sub(quotation, page)


def restate_manual() -> None:
    for path in (ROOT / "docs").glob("*.md"):
        if (new := restated(old := path.read_text("utf-8"))) != old:
            path.write_text(new, "utf-8")
