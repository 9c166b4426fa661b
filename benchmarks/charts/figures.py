"""Draws the charts in docs/images: speed from the stored results, stability from a run made now."""

import argparse
import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import krylovqr

from ..tables import Cell, stored
from . import METHODS, OTHERS, OURS, ROOT, STYLE

PANEL = (100_000, 50)


def speed() -> Figure:
    """One small chart for each row of the benchmark "named"."""
    table = stored("named")
    rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    height = math.ceil(len(rows) / 4)
    figure = Figure(figsize=(9, 0.4 + 1.6 * height), layout="constrained")
    figure.suptitle("Seconds to solve, and krylovqr's speed-up over the fastest peer")
    for place, row in enumerate(rows, start=1):
        draw_times(figure.add_subplot(height, 4, place), row)
    return figure


def draw_times(axes: Axes, row: dict[str, Cell]) -> None:
    (_, name), (_, n), (_, k), *entrants, (_, speedup) = row.items()
    times = {solver: t for solver, t in entrants if isinstance(t, float)}
    labels = {solver: f"{t:#.3g}" for solver, t in times.items()}
    if speedup:
        labels["krylovqr"] += f"  ({speedup:.1f}×)"

    colours = [OURS if solver == "krylovqr" else OTHERS for solver in times]
    bars = axes.barh(range(len(times)), list(times.values()), color=colours)
    axes.bar_label(bars, list(labels.values()), padding=3)
    axes.set_yticks(range(len(times)), list(times), parse_math=False)
    axes.set_title(f"{name}\nn = {n:,}, k = {k}", loc="left", fontsize=9, parse_math=False)
    axes.set(xticks=[], xmargin=0.3, ylim=(len(entrants) - 0.4, -0.6))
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
    parser.add_argument("--into", type=Path, default=ROOT / "docs" / "images", metavar="FOLDER")
    options = parser.parse_args()

    matplotlib.rcParams.update(STYLE)
    options.into.mkdir(parents=True, exist_ok=True)
    for name, draw in {"speed": speed, "stability": stability}.items():
        if options.chart in (None, name):
            path = options.into / f"{name}.svg"
            draw().savefig(path, metadata={"Date": None})
            print(f"Drew {path}")


if __name__ == "__main__":
    main()
