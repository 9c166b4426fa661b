"""The entrants that run in Python. Each takes a system and its kind, and returns the call to time.

A name such as "pardiso-mindeg" is a function here, and its further arguments.
"""

import importlib.util
import pickle
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from ..systems import System, load
from ..timing import RTOL, NoTime, cores, require_solved
from .pardiso import ANALYSE, FACTOR, SUBSTITUTE, Pardiso

RESTART = 30

Solve = Callable[[], np.ndarray]


def solve(A: Any, B: np.ndarray, kind: str, variant: str = "rtol") -> Solve:
    """It is not told the kind."""
    import krylovqr

    options = {"rtol": {"rtol": RTOL}, "default": {}, "lu": {"rtol": RTOL, "M": "lu"}}[variant]
    return lambda: krylovqr.solve(A, B, **options)


def named(A: Any, B: np.ndarray, kind: str, method: str) -> Solve:
    """With default options: what a user gets without tuning."""
    import krylovqr

    def run() -> np.ndarray:
        if method == "gmres":
            gmres = krylovqr.sstep_gmres if B.shape[1] == 1 else krylovqr.block_gmres
            return gmres(A, B, rtol=RTOL, restart=RESTART).x
        M = krylovqr.preconditioners.amg(A) if method == "amg" else None
        return krylovqr.block_cg(A, B, M=M, rtol=RTOL).x

    return run


def scipys(A: Any, B: np.ndarray, kind: str, method: str) -> Solve:
    import pyamg

    columns = B.T.copy()

    def run() -> np.ndarray:
        iterate, options = scipy.sparse.linalg.cg, {}
        if method == "gmres":
            iterate, options = scipy.sparse.linalg.gmres, {"restart": RESTART}
        elif method == "amg":
            options["M"] = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
        return np.column_stack([iterate(A, b, rtol=RTOL, **options)[0] for b in columns])

    return run


def pardiso(A: Any, B: np.ndarray, kind: str, *variants: str) -> Solve:
    solver = Pardiso(kind, A.dtype, *variants)
    matrix, F = solver.converted(A), np.asfortranarray(B)
    return lambda: solver.run(ANALYSE, matrix, F)


def rslab(A: Any, B: np.ndarray, kind: str, ordering: str) -> Solve:
    """A supernodal solver. Unless A is definite, it takes static pivots and refines twice."""
    if importlib.util.find_spec("rslab") is None:
        raise NoTime("absent")
    import rslab

    C, factor = sp.csc_matrix(A), rslab.lu if kind == "general" else rslab.ldlt
    floor, steps = ({}, 0) if kind == "definite" else ({"preconditioner": 1e-12}, 2)
    rslab.set_threads(cores())

    def run() -> np.ndarray:
        factors = factor(C, ordering=ordering, **floor)
        X = factors.solve_many(B)
        for _ in range(steps):
            X += factors.solve_many(B - A @ X)
        return X

    return run


ENTRANTS: dict[str, Callable[..., Solve]] = {
    function.__name__: function for function in (solve, named, scipys, pardiso, rslab)
}


def timed(folder: Path, kind: str, entrant: str, rtol: float) -> float:
    """After a tiny system, which loads the libraries."""
    (name, *arguments), (A, B) = entrant.split("-"), load(folder)
    ENTRANTS[name](*_tiny(A.dtype), kind, *arguments)()
    run, start = ENTRANTS[name](A, B, kind, *arguments), _when_quiet()
    X = run()
    seconds = time.perf_counter() - start
    require_solved(A, X, B, rtol)
    return seconds


def _when_quiet() -> float:
    """The time, once OpenBLAS's threads sleep. When new, they spin for a tenth of a second."""
    time.sleep(0.3)
    return time.perf_counter()


def _tiny(dtype: np.dtype) -> System:
    line = sp.diags_array([-1, 2, -1], offsets=[-1, 0, 1], shape=(30, 30), dtype=dtype)
    return sp.csr_array(sp.kronsum(line, line)), np.ones((900, 1), dtype)


def solver_in_turn(systems: list[System], kind: str) -> Callable[[], Iterator[np.ndarray]]:
    import krylovqr

    def run() -> Iterator[np.ndarray]:
        inverse = krylovqr.Solver(last := systems[0][0], rtol=RTOL)
        for A, B in systems:
            if A is not last:
                inverse.update(last := A)
            yield inverse.solve(B)

    return run


def pardiso_in_turn(systems: list[System], kind: str) -> Callable[[], Iterator[np.ndarray]]:
    """It analyses once, and factors each matrix once."""
    solver = Pardiso(kind, systems[0][0].dtype, "mindeg")
    matrices = {key: solver.converted(A) for key, A in {id(A): A for A, _ in systems}.items()}
    converted = [(matrices[id(A)], np.asfortranarray(B)) for A, B in systems]

    def run() -> Iterator[np.ndarray]:
        last = None
        for matrix, F in converted:
            phases = ANALYSE if last is None else SUBSTITUTE if matrix is last else FACTOR
            yield solver.run(phases, last := matrix, F)

    return run


def timed_in_turn(file: Path, kind: str, entrant: str, rtol: float) -> float:
    """As `timed`, for the sequence of systems in a file."""
    prepare = {"Solver": solver_in_turn, "pardiso-mindeg": pardiso_in_turn}[entrant]
    systems = pickle.loads(file.read_bytes())
    list(prepare([_tiny(systems[0][0].dtype)], kind)())
    run, start = prepare(systems, kind), _when_quiet()
    solutions = list(run())
    seconds = time.perf_counter() - start
    for (A, B), X in zip(systems, solutions, strict=True):
        require_solved(A, X, B, rtol)
    return seconds
