"""Times krylovqr beside its peers. A time counts only if every column's true residual passes."""

import argparse
import csv
import statistics
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from problems import AWKWARD, CATALOGUE, RTOL, Problem, build
from solvers import CORES, SOLVERS, NoTime

PEERS = {name.lower(): name for name in SOLVERS if name != "krylovqr"}


@dataclass
class Row:
    name: str
    shape: tuple[int, ...]  # of B
    times: dict[str, float | str]  # each solver's seconds, or why it has none

    @property
    def speedup(self) -> float | None:
        """Over the fastest peer."""
        peers = {name: t for name, t in self.times.items() if isinstance(t, float)}
        ours = peers.pop("krylovqr", None)
        return min(peers.values()) / ours if ours and peers else None


def best_time(solver: str, problem: Problem, repeats: int) -> float | str:
    # The peers stop on a recurrence, so their true residuals are allowed some drift.
    tolerance = RTOL * (1.001 if solver == "krylovqr" else 10)
    times = []
    for _ in range(repeats):
        time.sleep(0.3)  # lets the previous solver's threads stop spinning
        try:
            seconds, X = SOLVERS[solver](problem)
        except NoTime as reason:
            return str(reason)
        residuals = np.linalg.norm(problem.B - problem.A @ X, axis=0)
        worst = np.max(residuals / np.linalg.norm(problem.B, axis=0))
        if not worst <= tolerance:
            return f"residual {worst:.0e}"
        times.append(seconds)
    return min(times)


def print_cells(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_row(row: Row) -> None:
    times = (t if isinstance(t, str) else f"{t:#.3g}" for t in row.times.values())
    speedup = f"{row.speedup:.1f}×" if row.speedup else ""
    print_cells([row.name, *(f"{size:,}" for size in row.shape), *times, speedup])


def save(rows: list[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", "rows", "columns", *rows[0].times])
        for row in rows:
            times = (t if isinstance(t, str) else f"{t:.4g}" for t in row.times.values())
            writer.writerow([row.name, *row.shape, *times])


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python benchmarks/peers", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"by default {', '.join(CATALOGUE)}")
    parser.add_argument("--awkward", action="store_true", help=f"run {', '.join(AWKWARD)}")
    parser.add_argument("--peers", default=",".join(PEERS), help="by default %(default)s")
    parser.add_argument("--repeats", type=int, default=2, help="keep the best of so many times")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="save the times")
    options = parser.parse_args()
    options.problems = [*options.problems, *(AWKWARD if options.awkward else ())] or [*CATALOGUE]
    options.peers = options.peers.lower().split(",")
    for chosen, known in ((options.problems, CATALOGUE | AWKWARD), (options.peers, PEERS)):
        if unknown := [name for name in chosen if name not in known]:
            parser.error(f"{unknown[0]!r} is not one of {', '.join(known)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.csv and (options.csv.is_dir() or not options.csv.parent.is_dir()):
        parser.error(f"--csv must name a file in a folder that exists, not {options.csv}")
    return options


def main() -> int:
    """The exit status is 1 if krylovqr failed on a problem, or if no problem ran."""
    options = parse_arguments()
    solvers = ["krylovqr", *(name for key, name in PEERS.items() if key in options.peers)]
    print(f"Seconds to a relative residual of {RTOL:g}. Cores: {CORES}.\n")
    print_cells(["Problem", "Rows", "Columns", *solvers, "Speed-up"])
    print_cells(["---"] + ["--:"] * (len(solvers) + 3))

    names, rows = options.problems, []
    for name in names:
        try:
            problem = build(name)
        except OSError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        times = {solver: best_time(solver, problem, options.repeats) for solver in solvers}
        rows.append(Row(name, problem.B.shape, times))
        print_row(rows[-1])

    if speedups := [row.speedup for row in rows if row.speedup]:
        mean = statistics.geometric_mean(speedups)
        print(
            f"\nSpeed-up over the fastest peer, on {len(speedups)} of {len(names)} problems: "
            f"geometric mean {mean:.2f}×, least {min(speedups):.2f}×."
        )
    if options.csv and rows:
        save(rows, options.csv)
    return int(not rows or any(isinstance(row.times["krylovqr"], str) for row in rows))
