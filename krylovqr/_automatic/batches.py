"""Solves a B that is too wide for the memory a few columns at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.gmres.arnoldi import basis_blocks
from .._solvers.gmres.options import DEFAULT_RESTART
from .._solvers.groups import balanced
from .._solvers.result import Status
from .._solvers.system import System
from .fallback import Ending
from .krylov import BASIS_SHARE


def in_batches(system: System, run: Callable[[System], Ending]) -> Ending:
    space, k = system.space, system.B.shape[1]
    if k <= 1:
        return run(system)
    column = basis_blocks(DEFAULT_RESTART, flexible=True) * space.n * system.B.dtype.itemsize
    room = min(space.reductions.gather(BASIS_SHARE * space.backend.memory() / max(column, 1)))
    if k <= room:
        return run(system)

    X, width, endings = system.block(k), balanced(k, max(int(room), 1)), []
    for columns in np.split(np.arange(k), range(width, k, width)):
        B, x0 = space.take(system.B, columns), system.x0
        x0 = None if x0 is None else space.take(x0, columns)
        norms, targets = system.b_norms[columns], system.targets[columns]
        ending = run(replace(system, B=B, x0=x0, b_norms=norms, targets=targets))
        space.put(X, columns, ending.result.x)
        endings.append(ending._replace(result=replace(ending.result, x=None)))

    results = [ending.result for ending in endings]
    steps = max(result.iterations for result in results)
    worst = max(
        endings,
        key=lambda e: (
            bool(e.failure),
            bool(e.warning),
            e.result.status is not Status.CONVERGED,
            e.result.iterations,
        ),
    )
    histories = [np.pad(r.history, ((0, steps - r.iterations), (0, 0)), "edge") for r in results]
    whole = replace(
        worst.result,
        x=X,
        iterations=steps,
        residual_norms=np.concatenate([result.residual_norms for result in results]),
        history=np.hstack(histories),
        stats=results[-1].stats,  # these run on from batch to batch
    )
    return worst._replace(result=whole)
