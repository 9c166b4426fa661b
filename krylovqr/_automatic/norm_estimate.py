"""The 1-norm of a map from a few products with it and its adjoint (Hager, 1984; Higham, 1988)."""

from collections.abc import Callable

import numpy as np

from .._space.reductions import Reductions

#: The ascent nearly always ends in its second round.
MOST_ROUNDS = 5

Product = Callable[[np.ndarray], np.ndarray]


def one_norm(times: Product, adjoint_times: Product, rows: int, reductions: Reductions) -> float:
    """A lower bound, seldom off by more than 3. The products take this process's ``rows``.

    It climbs ‖A·x‖₁ over the vertices of the unit ball, from a constant and from random signs.
    """
    shares = reductions.gather(rows)
    first, n = sum(shares[: reductions.rank]), sum(shares)
    if not n:
        return 0.0
    signs = np.random.default_rng(first).choice([-1.0, 1.0], rows)
    X, norm = np.column_stack([np.ones(rows), signs * np.linspace(0.5, 1.5, rows)]), 0.0
    for _ in range(MOST_ROUNDS):
        Y = times(X)
        sizes = reductions.sum(abs(Y).sum(axis=0)) / reductions.sum(abs(X).sum(axis=0))
        if sizes.max() <= norm * (1 + 1e-3):
            break
        norm = float(sizes.max())
        slopes = abs(adjoint_times(np.where(Y == 0, 1, np.sign(Y))))
        X = np.zeros((rows, 2))
        for x, slope in zip(X.T, slopes.T, strict=True):
            steepest = reductions.gather(slope.max(initial=-1))
            if np.argmax(steepest) == reductions.rank:
                x[slope.argmax()] = 1
    return norm
