"""Draws the charts in docs/images: speed from a saved comparison, stability from a run made now."""

import argparse
import csv
import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import krylovqr

from . import METHODS, OTHERS, OURS, ROOT, STYLE

PANEL = (100_000, 50)


def speed(table: Path) -> Figure:
    """One small chart for each row of the file that ``benchmarks/peers --csv`` saves."""
    with table.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    height = math.ceil(len(rows) / 4)
    figure = Figure(figsize=(9, 0.4 + 1.6 * height), layout="constrained")
    figure.suptitle("Seconds to solve, and krylovqr's speed-up over the fastest peer")
    for place, row in enumerate(rows, start=1):
        draw_times(figure.add_subplot(height, 4, place), row)
    return figure


def draw_times(axes: Axes, row: dict[str, str]) -> None:
    name, n, k = row["problem"], int(row["rows"]), int(row["columns"])
    times = {solver: float(t) for solver, t in list(row.items())[3:] if t[:1].isdigit()}
    peers = [t for solver, t in times.items() if solver != "krylovqr"]
    labels = {solver: f"{t:#.3g}" for solver, t in times.items()}
    if peers and "krylovqr" in times:
        labels["krylovqr"] += f"  ({min(peers) / times['krylovqr']:.1f}×)"

    colours = [OURS if solver == "krylovqr" else OTHERS for solver in times]
    bars = axes.barh(range(len(times)), list(times.values()), color=colours)
    axes.bar_label(bars, list(labels.values()), padding=3)
    axes.set_yticks(range(len(times)), list(times), parse_math=False)
    axes.set_title(f"{name}\nn = {n:,}, k = {k}", loc="left", fontsize=9, parse_math=False)
    axes.set(xticks=[], xmargin=0.3, ylim=(len(row) - 3.4, -0.6))
    axes.spines.bottom.set_visible(False)
    axes.tick_params(length=0)


def stability() -> Figure:
    """The experiment of Higgins, Szyld, Boman and Yamazaki, arXiv 2309.05868."""
    conditions = np.logspace(0, 16, 17)
    panels = (krylovqr.gallery.panel(*PANEL, condition) for condition in conditions)
    errors = np.array([[qr_errors(V, method) for method in METHODS] for V in panels])

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"QR of a {PANEL[0]:,} × {PANEL[1]} matrix in float64")
    titles = (
        r"Orthogonality, $\|I - Q^T Q\|_F$",
        r"Factorization, $\|V - QR\|_F\ /\ \|V\|_F$",
    )
    for axes, title, measure in zip(figure.subplots(1, 2), titles, errors.T, strict=True):
        for (method, style), curve in zip(METHODS.items(), measure, strict=True):
            axes.loglog(conditions, curve, label=method, **style)
            mark_refusal(axes, conditions, curve, method)
        axes.set(title=title, xlabel="condition number of V")
        axes.set_ylim(min(np.nanmin(errors), 1e-16), max(np.nanmax(errors), 1e-13))
        axes.set_xticks(conditions[::4])
        axes.grid(alpha=0.25)
    figure.axes[1].legend(frameon=False)
    return figure


def mark_refusal(axes: Axes, conditions: np.ndarray, curve: np.ndarray, method: str) -> None:
    """A dot and a note at the end of a curve that stops early."""
    last = np.flatnonzero(np.isfinite(curve))[-1]
    if last == len(curve) - 1:
        return
    end, colour = (conditions[last], curve[last]), METHODS[method]["color"]
    axes.plot(*end, "o", color=colour, markersize=8, zorder=3)
    axes.annotate(
        f"{method} refuses\nbeyond here",
        end,
        xytext=(0, 35),
        textcoords="offset points",
        color=colour,
        horizontalalignment="center",
        arrowprops={"arrowstyle": "-", "color": colour},
    )


def qr_errors(V: np.ndarray, method: str) -> tuple[float, float]:
    try:
        Q, R = krylovqr.qr(V, method)
    except krylovqr.OrthogonalizationError:
        return math.nan, math.nan
    norm = np.linalg.norm
    return norm(np.eye(len(R)) - Q.T @ Q), norm(V - Q @ R) / norm(V)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chart", nargs="?", choices=["speed", "stability"], help="by default both")
    parser.add_argument("--csv", type=Path, default=ROOT / "benchmarks" / "results" / "peers.csv")
    parser.add_argument("--into", type=Path, default=ROOT / "docs" / "images", metavar="FOLDER")
    options = parser.parse_args()
    if options.chart != "stability" and not options.csv.is_file():
        parser.error(f"no {options.csv}: save one with `python benchmarks/peers --csv FILE`")

    matplotlib.rcParams.update(STYLE)
    options.into.mkdir(parents=True, exist_ok=True)
    for name, draw in {"speed": lambda: speed(options.csv), "stability": stability}.items():
        if options.chart in (None, name):
            path = options.into / f"{name}.svg"
            draw().savefig(path, metadata={"Date": None})
            print(f"Drew {path}")


if __name__ == "__main__":
    main()
