"""Solves two finite-element systems from PyAMG's gallery, each for eight right-hand sides."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg

import krylovqr
from krylovqr.preconditioners import amg, ilu


def show(title: str, solve: Callable[..., krylovqr.Result], A: Any, M: Any) -> None:
    B = np.random.default_rng(0).standard_normal((A.shape[0], 8))

    start = time.perf_counter()
    result = solve(A, B, M=M, rtol=1e-10)
    seconds = time.perf_counter() - start

    residuals = np.linalg.norm(B - A @ result.x, axis=0) / np.linalg.norm(B, axis=0)
    print(f"\n{title}: {A.shape[0]:,} unknowns, {B.shape[1]} right-hand sides")
    print(f"  {solve.__name__} took {result.iterations} steps and {seconds:.3f} s")
    print(f"  worst relative residual, recomputed by SciPy: {residuals.max():.1e}")
    if not result.converged:
        raise SystemExit(result.message)


bar = pyamg.gallery.load_example("bar")
show("An elastic bar, with multigrid", krylovqr.block_cg, bar["A"], amg(bar["A"], B=bar["B"]))

waves = pyamg.gallery.load_example("helmholtz_2D")["A"]
show("Helmholtz's equation, with incomplete LU", krylovqr.block_gmres, waves, ilu(waves))
