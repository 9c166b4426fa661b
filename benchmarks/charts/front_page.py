"""Gives the dashboard a front page: the graphs of the newest commit that asv has measured.

asv's own pages follow each benchmark from commit to commit, and are blank until there are two.
They become history.html. Run this after each ``asv publish``.
"""

import argparse
import html
import itertools
import json
import math
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import METHODS, OTHERS, OURS, ROOT, STYLE

#: A benchmark's values, by its parameters but the device; NaN where it failed or refused.
Series = dict[tuple[str, ...], float]

TIMES = {
    "solvers.BlockGmres.time_solve": "block_gmres",
    "solvers.SstepGmres.time_solve": "sstep_gmres",
    "solvers.BlockCg.time_solve": "block_cg",
}
LOBPCG = {"time_eigsh": "seconds", "track_steps": "steps", "track_breakdowns": "breakdowns"}
QR_COLUMNS, MOST_QR_ROWS = 50, 1_000_000

PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>krylovqr benchmarks</title>
<script>if (location.hash) location.replace("history.html" + location.hash)</script>
<style>
body {{ font-family: sans-serif; max-width: 75em; margin: 1em auto; padding: 0 1em }}
h1 {{ font-size: 1.4em }} h2 {{ font-size: 1.1em }} img {{ width: 100% }}
</style>
<h1>krylovqr benchmarks</h1>
<p>Commit {commit}, on {processor}. Lower is better.
<a href="history.html#/summarylist">Every benchmark</a> ·
<a href="history.html">From commit to commit</a></p>
{charts}
</html>
"""
CHART = '<h2>{0}</h2><img src="{1}" alt="Time and orthogonality by orthogonalizer">'


def newest_run(results: Path) -> dict:
    files = [path for path in results.glob("*/*.json") if path.name != "machine.json"]
    if not files:
        raise SystemExit(f"no results in {results}: run `make dashboard`")
    runs = ((json.loads(path.read_text("utf-8")), path.stat().st_mtime) for path in files)
    return max(runs, key=lambda run: (run[0]["date"], run[1]))[0]


def measured(run: dict, device: str) -> dict[str, Series]:
    """asv lists a value for each combination of the parameters, whose last is the device."""
    found: dict[str, Series] = {}
    for name, row in run["results"].items():
        record = dict(zip(run["result_columns"], row, strict=False))
        choices = [[value.strip("'") for value in values] for values in record["params"]]
        for key, value in zip(itertools.product(*choices), record["result"] or [], strict=False):
            if key[-1] == device:
                found.setdefault(name, {})[key[:-1]] = math.nan if value is None else value
    return {
        name: series for name, series in found.items() if not all(map(math.isnan, series.values()))
    }


def choose(series: Series, *leading: object) -> dict[str, float]:
    """The values at these leading parameters, by the last one."""
    wanted = tuple(map(str, leading))
    return {key[-1]: value for key, value in series.items() if key[:-1] == wanted}


def colour(method: str) -> str:
    return METHODS.get(method, {"color": OURS if method == "krylovqr" else OTHERS})["color"]


def draw_bars(
    axes: Axes, title: str, values: dict[str, float], unit: str, log: bool = False
) -> None:
    """On a logarithmic axis, the bars start below the roundoff."""
    start = 1e-17 if log else 0
    lengths = [value - start if value > start else 0 for value in values.values()]
    bars = axes.barh(list(values), lengths, left=start, color=list(map(colour, values)), log=log)
    labels = ["no result" if math.isnan(value) else f"{value:.3g}" for value in values.values()]
    axes.bar_label(bars, labels, padding=3)
    axes.invert_yaxis()
    axes.set(title=title, xlabel=unit, xmargin=0.4)


def draw_stability(axes: Axes, series: Series) -> None:
    for method in dict.fromkeys(method for _, method in series):
        curve = {10.0 ** int(key[0]): value for key, value in series.items() if key[1] == method}
        axes.loglog(list(curve), list(curve.values()), ".-", color=colour(method), label=method)
    axes.set(title="qr: a line ends where it refuses", xlabel="condition number")
    axes.set_ylabel("‖I − QᴴQ‖₂")
    axes.legend(frameon=False, ncols=2, fontsize="small", loc="upper left")
    axes.margins(y=0.5)


def chart(results: dict[str, Series]) -> Figure:
    def values(name: str, *leading: object) -> dict[str, float]:
        return choose(results.get(name, {}), *leading)

    figure = Figure(figsize=(12, 8.4), layout="constrained")
    grid = figure.subplots(3, 4, gridspec_kw={"hspace": 0.08})
    (*solves, qr), (stability, loss, hard_time, automatic), (*lobpcg, lstsq) = grid
    for axes, (name, title) in zip(solves, TIMES.items(), strict=True):
        draw_bars(axes, title, values(name), "seconds")
    heights = (int(key[0]) for key in results.get("qr.Speed.time_qr", {}))
    rows = max((rows for rows in heights if rows <= MOST_QR_ROWS), default=MOST_QR_ROWS)
    title = f"qr of {rows:,} × {QR_COLUMNS}"
    draw_bars(qr, title, values("qr.Speed.time_qr", rows, QR_COLUMNS), "seconds")
    if series := results.get("qr.Stability.track_orthogonality_error"):
        draw_stability(stability, series)
    hard, title = "solvers.IllConditionedBasis", "GMRES, ill-conditioned basis"
    draw_bars(loss, title, values(f"{hard}.track_orthogonality_loss"), "‖I − QᴴQ‖₂", log=True)
    draw_bars(hard_time, title, values(f"{hard}.time_solve"), "seconds")
    title = "solve, 2-D Poisson"
    draw_bars(automatic, title, values("solvers.Solve.time_solve", "poisson"), "seconds")
    for axes, (name, unit) in zip(lobpcg, LOBPCG.items(), strict=True):
        draw_bars(axes, "block_eigsh, free bodies", values(f"eigenpairs.Lobpcg.{name}"), unit)
    draw_bars(lstsq, "lstsq, dense", values("least_squares.Dense.time_lstsq"), "seconds")
    return figure


def write_page(run: dict, site: Path) -> None:
    charts = []
    for device, heading in {"cpu": "CPU", "cuda": "GPU"}.items():
        if results := measured(run, device):
            chart(results).savefig(site / f"{device}.svg")
            charts.append(CHART.format(heading, f"{device}.svg"))
    index = site / "index.html"
    if "<title>airspeed velocity" in index.read_text("utf-8"):
        index.replace(site / "history.html")
    page = PAGE.format(
        commit=html.escape(run["commit_hash"][:8]),
        processor=html.escape(run["params"].get("cpu") or "an unnamed processor"),
        charts="\n".join(charts),
    )
    index.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / ".asv", help="asv's")
    folder = parser.parse_args().folder
    matplotlib.rcParams.update(STYLE)
    write_page(newest_run(folder / "results"), folder / "html")
    print(f"Open {folder / 'html' / 'index.html'}")


if __name__ == "__main__":
    main()
