"""`amg`."""

from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ... import _multigrid
from ..._matrix import Matrix, Symmetry
from ..._multigrid.options import MOST_LEVELS, PER_LEVEL
from ..arrays import checked_vectors
from ..calls import public, reductions_of, warn
from ..operators import checked_square, with_entries
from ..values import agreed, checked_choice, checked_flag, checked_integer
from .operator import linear_operator

_PYAMG_ONLY = ("diagonal_dominance", *PER_LEVEL)
_REPLACED = ("presmoother", "postsmoother", "coarse_solver")
_KNOWN = ("BH", "symmetry", "max_levels", "max_coarse", "keep", *_PYAMG_ONLY)


@public
def amg(
    A: Any,
    B: Any = None,
    *,
    sweeps: int = 1,
    coupled: bool = False,
    mixed_precision: bool = True,
    **options: Any,
) -> LinearOperator:
    """One V-cycle of smoothed aggregation, for elliptic problems such as diffusion or elasticity.

    The hierarchy is built where A lives. The cycle runs where the blocks do, with polynomial
    smoothers, and is Hermitian positive definite if A is. A may be unsymmetric, its rows may be in
    different units, and some may be empty.

    Parameters
    ----------
    A : sparse matrix, dense array, DistributedMatrix or pyamg.MultilevelSolver
        Square, on the host or a GPU. Unknowns that form nodes, as the blocks of a BSR matrix or
        the pattern show, are coarsened together. Of a ready solver, the matrices are used, and
        not its smoothers.
    B : array, shape (n,) or (n, m), optional
        Vectors that A nearly annihilates, such as the rigid motions of an elastic body. The
        default is a constant in each unknown of a node.
    sweeps : int
        Applications of the smoother before and after each coarse correction.
    coupled : bool
        For a DistributedMatrix: build one hierarchy across all ranks, which then apply it
        together. By default each rank treats its diagonal block alone.
    mixed_precision : bool
        Let a double-precision solve run the cycle in single precision, where the range and the
        conditioning of A allow it. ``M @ X`` never does.
    **options
        Keywords of `pyamg.smoothed_aggregation_solver`: ``BH``, ``symmetry``, ``max_levels`` and
        ``max_coarse``. With ``strength``, ``aggregate``, ``smooth``, ``improve_candidates`` or
        ``diagonal_dominance``, PyAMG builds the hierarchy, more slowly and within each rank.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a row that is not empty has a zero on the diagonal, or coarsening breaks down.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from krylovqr import gallery, preconditioners
    >>> A = gallery.poisson((100, 100))
    >>> x, info = cg(A, np.ones(10_000), M=preconditioners.amg(A), maxiter=10)
    >>> info
    0
    """
    ready, reductions = A if hasattr(A, "levels") else None, reductions_of(A)
    with reductions.together():
        whole = with_entries(checked_square(A.levels[0].A if ready else A, "A", copy=True), "amg")
        matrix = whole if checked_flag(coupled, "coupled") else whole.block
        if ready and (B is not None or options):
            raise TypeError("a MultilevelSolver is already built: give B and options to PyAMG")
        chosen = _checked_options(
            matrix, B, sweeps, mixed_precision, options, _block_size(A), ready
        )
        if chosen.block_size > 1:
            matrix.facts["node_size"] = chosen.block_size
        shared = _shared(chosen) if matrix.comm is not None else None
        agreed(reductions, {"coupled, on amg's options, or on the columns of B": shared})
        cycle = _multigrid.amg(matrix, chosen)
    return linear_operator(cycle, whole)


def _checked_options(
    A: Matrix, B: Any, sweeps: Any, mixed_precision: Any, given: dict, block_size: int, ready: Any
) -> _multigrid.Options:
    if unknown := given.keys() - {*_KNOWN, *_REPLACED}:
        raise TypeError(f"amg has no option {min(unknown)!r}; PyAMG's are {', '.join(_KNOWN)}")
    if replaced := [name for name in _REPLACED if name in given]:
        warn(
            f"amg ignores {', '.join(replaced)}: it has its own parallel smoother (see `sweeps`) "
            "and coarse solver. For PyAMG's, pass its solver's aspreconditioner() as M",
            UserWarning,
        )
    for_pyamg = {name: given[name] for name in _PYAMG_ONLY if name in given}
    if for_pyamg and A.comm is not None:
        raise TypeError(
            f"{min(for_pyamg)} needs PyAMG's set-up, which cannot span ranks: leave out either it "
            "or coupled=True"
        )
    symmetry, max_coarse = given.get("symmetry"), given.get("max_coarse")
    if symmetry is not None:
        checked_choice(symmetry, "symmetry", ("hermitian", "symmetric", "nonsymmetric"))
    return _multigrid.Options(
        checked_vectors(B, "B", A),
        checked_vectors(given.get("BH"), "BH", A),
        cast(Symmetry | None, symmetry),
        checked_integer(given.get("max_levels", MOST_LEVELS), "max_levels", least=1),
        None if max_coarse is None else checked_integer(max_coarse, "max_coarse", least=0),
        checked_integer(sweeps, "sweeps", least=1),
        checked_flag(mixed_precision, "mixed_precision"),
        for_pyamg,
        block_size,
        ready,
    )


def _shared(options: _multigrid.Options) -> dict[str, Any]:
    """What all ranks of a coupled hierarchy must agree on."""
    return {
        name: value.shape[1] if isinstance(value, np.ndarray) else value
        for name, value in vars(options).items()
    }


def _block_size(A: Any) -> int:
    """The side of a BSR matrix's blocks, if they are square."""
    rows, columns = getattr(A, "blocksize", (1, 1))
    return rows if rows == columns else 1
