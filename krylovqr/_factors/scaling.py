"""Scales rows and columns, so that the size of an entry says how much it matters."""

import numpy as np
from scipy.sparse import csr_array

#: Sweeps even out neighbouring rows quickly, and only that matters to the choice of a pivot.
MOST_SWEEPS = 20
#: Keeps a factor and its reciprocal finite.
_RANGE = 2.0**-1000, 2.0**1000


def equilibrate(A: csr_array, sweeps: int = MOST_SWEEPS) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two r and c that give diag(r)·A·diag(c) rows and columns of 1-norm near 1.

    This is Sinkhorn and Knopp's iteration, which raises Π r·Π c. It starts from the best guess by
    that measure: that the units lie in the rows, in the columns, or in both alike. An empty row or
    column gets 1.
    """
    sizes = csr_array((abs(A.data).astype(float, copy=False), A.indices, A.indptr), shape=A.shape)
    with np.errstate(over="ignore"):
        by_diagonal = _reciprocal(sizes.diagonal())
        guesses = np.ones(A.shape[1]), np.sqrt(by_diagonal), by_diagonal
        starts = [(_reciprocal(sizes @ columns), columns) for columns in guesses]
        rows, columns = max(starts, key=lambda pair: np.log(pair[0]).sum() + np.log(pair[1]).sum())
        for _ in range(sweeps):
            previous, columns = columns, _reciprocal(sizes.T @ rows)
            rows = _reciprocal(sizes @ columns)
            if ((columns < 2 * previous) & (previous < 2 * columns)).all():
                break
    return _power_of_two(rows), _power_of_two(columns)


def _reciprocal(sums: np.ndarray) -> np.ndarray:
    return 1 / np.where(sums > 0, sums.clip(*_RANGE), 1)


def _power_of_two(factors: np.ndarray) -> np.ndarray:
    """The nearest, by which scaling is exact."""
    return np.ldexp(1.0, np.frexp(factors * np.sqrt(0.5))[1])
