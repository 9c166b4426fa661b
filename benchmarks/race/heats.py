"""Runs the entrants on each system, and compares ours with the fastest of its peers."""

import math
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ..systems import cached, equilibrated
from ..tables import Cell, Table
from ..timing import RTOL, NoTime, Options, in_fresh_process
from . import mpi_entrants, python_entrants
from .courses import APPLICATIONS, LARGE, SEQUENCES, Course

#: Seconds. A shorter run is made twice, and the better time counts.
SHORT = 3.0
#: The peers stop on a recurrence, or not at all, so their true residuals may be this much larger.
PEERS_SLACK = 10

Timed = Callable[[str, float], float]  # the seconds of an entrant whose residual must pass an rtol


def large(options: Options) -> Table:
    return _solve_beside_peers(LARGE, options)


def applications(options: Options) -> Table:
    return _solve_beside_peers(APPLICATIONS, options)


def _solve_beside_peers(courses: dict[str, Course], options: Options) -> Table:
    ratios = ["Speed-up", "Default's cost"]
    table = Table(["System", "Rows", "Columns", "`solve`", "Peer", "Its time", *ratios], ratios)
    for name, (assemble, kind, peers) in options.chosen(courses):
        folder = cached(name, assemble)
        timed = partial(_timed, folder, kind)
        times = _heat(table, timed, ["solve", "solve-default"], peers.split(), options)
        ours, default = times.pop("solve"), times.pop("solve-default")
        table.add(name, *_shape(folder), *_comparison(ours, times), _ratio(default, ours))
    return table


def direct(options: Options) -> Table:
    table = Table(["System", '`M="lu"`', "Peer", "Its time", "Speed-up"], ["Speed-up"])
    for name, (assemble, kind, _) in options.chosen(APPLICATIONS):
        timed = partial(_timed, cached(name, assemble), kind)
        times = _heat(table, timed, ["solve-lu"], ["pardiso-matching", "pardiso-mindeg"], options)
        table.add(name, *_comparison(times.pop("solve-lu"), times))
    return table


def sequences(options: Options) -> Table:
    table = Table(["Sequence", "Solves", "`Solver`", "Peer", "Its time", "Speed-up"], ["Speed-up"])
    for name, (assemble, kind, peers) in options.chosen(SEQUENCES):
        with tempfile.TemporaryDirectory() as folder:
            systems, file = assemble(), Path(folder, name)
            file.write_bytes(pickle.dumps(systems))
            timed = partial(in_fresh_process, python_entrants.timed_in_turn, file, kind)
            times = _heat(table, timed, ["Solver"], peers.split(), options)
        table.add(name, len(systems), *_comparison(times.pop("Solver"), times))
    return table


def named(options: Options) -> Table:
    peers = {"PETSc": "petsc", "Belos": "belos", "SciPy": "scipys"}
    table = Table(["Problem", "Rows", "Columns", "krylovqr", *peers, "Speed-up"], ["Speed-up"])
    for name, (method, *_) in options.chosen(equilibrated.PROBLEMS):
        try:
            folder = cached(name, partial(equilibrated.system, name))
        except OSError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        entrants = [f"{entrant}-{method}" for entrant in ("named", *peers.values())]
        times = _heat(table, partial(_timed, folder, ""), entrants[:1], entrants[1:], options)
        ours, *theirs = times.values()
        table.add(name, *_shape(folder), ours, *theirs, _ratio(min(theirs, key=_seconds), ours))
    return table


def _timed(folder: Path, kind: str, entrant: str, rtol: float) -> float:
    if entrant.partition("-")[0] in python_entrants.ENTRANTS:
        return in_fresh_process(python_entrants.timed, folder, kind, entrant, rtol)
    return mpi_entrants.timed(folder, entrant, rtol)


def _heat(
    table: Table, timed: Timed, ours: Iterable[str], peers: Iterable[str], options: Options
) -> dict[str, Cell]:
    """Each entrant's seconds, or why it has none. The table notes a failure of ours."""
    tolerances = dict.fromkeys(ours, RTOL) | dict.fromkeys(peers, PEERS_SLACK * RTOL)
    times: dict[str, Cell] = {}
    for entrant, rtol in tolerances.items():
        try:
            seconds = timed(entrant, rtol)
            is_enough = options.once or seconds >= SHORT
            times[entrant] = seconds if is_enough else min(seconds, timed(entrant, rtol))
        except NoTime as reason:
            times[entrant] = str(reason)
            table.has_failure |= entrant in ours
    return times


def _comparison(ours: Cell, peers: dict[str, Cell]) -> tuple[Cell, ...]:
    peer = min(peers, key=lambda name: _seconds(peers[name]))
    return ours, peer, peers[peer], _ratio(peers[peer], ours)


def _seconds(time: Cell) -> float:
    return math.inf if isinstance(time, str) else time


def _ratio(time: Cell, other: Cell) -> Cell:
    return "" if isinstance(time, str) or isinstance(other, str) else time / other


def _shape(folder: Path) -> tuple[int, ...]:
    return np.load(folder / "B.npy", mmap_mode="r").shape
