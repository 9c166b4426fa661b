"""Hierarchies from PyAMG: a ready one, or one that it builds under the user's options.

Between levels, this fills in cheap settings that suit the matrix at hand, and returns each coarse
matrix to the format in which SciPy is fast.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyamg
from pyamg.util import utils
from scipy.sparse import bsr_array, csr_array

from .._matrix.csr import canonical, in_double, scaled
from .._matrix.structure import symmetry_of
from .._mpi.shard import Shard
from .._space.reductions import Reductions
from .grid import Grid
from .hierarchy import Hierarchy
from .options import COARSE_ROWS, PER_LEVEL, Options

# Row sums as weights need no estimate of an eigenvalue.
_SMOOTH = ("jacobi", {"omega": 1.5, "weighting": "local"})
_RELAX = ("gauss_seidel", {"sweep": "symmetric", "iterations": 4})


def from_solver(fine: Grid, solver: Any) -> Hierarchy:
    hierarchy = Hierarchy([fine])
    for level, coarse in zip(solver.levels, solver.levels[1:], strict=False):
        _extend(hierarchy, level, coarse)
    return hierarchy


def coarsen(fine: Grid, blocksize: int, options: Options) -> Hierarchy:
    """The hierarchy of a grid whose nodes have ``blocksize`` unknowns."""
    A, hermitian = fine.A.local, fine.symmetry == "hermitian"
    symmetry = options.symmetry or ("hermitian" if hermitian else "nonsymmetric")
    constants = np.tile(np.eye(blocksize, dtype=A.dtype), (A.shape[0] // blocksize, 1))
    B = constants if options.B is None else options.B
    BH = B if options.BH is None else options.BH
    options, per_level = _by_level(options)

    # PyAMG sees diag(left)·A·diag(right), and the weights go into the first R and P.
    diagonal = A.diagonal()
    right = np.ones(len(diagonal)) if "smooth" in per_level else _balancing_weights(A, diagonal)
    left = right * _normalizing_weights(diagonal, uniform=symmetry != "nonsymmetric")
    hierarchy = Hierarchy([replace(fine, scale=abs(left * fine.scale * right))])
    matrix = _for_pyamg(scaled(A, left, right), blocksize)
    B, BH = B / right[:, None], BH / right[:, None]
    if hermitian and not _nearly_annihilates(matrix, B):
        per_level.setdefault("improve_candidates", [_RELAX] + [None] * options.max_levels)

    for depth in range(options.max_levels - 1):
        if options.is_coarse_enough(matrix.shape[0], _node_size(matrix)):
            hierarchy.dense_rows = max(hierarchy.dense_rows, matrix.shape[0])
            break
        chosen = options.for_pyamg | {name: [values[depth]] for name, values in per_level.items()}
        with _seeded_numpy():
            level, coarse = _two_levels(matrix, B=B, BH=BH, symmetry=symmetry, **chosen)
        if not level.P.data.any() or _nodes(coarse.A) >= _nodes(matrix):
            break
        _extend(hierarchy, level, coarse)
        matrix = _for_pyamg(hierarchy.grids[-1].A.local.copy(), _node_size(coarse.A))
        B, BH = coarse.B, getattr(coarse, "BH", coarse.B)

    hierarchy.start_from(fine, left, right)
    return hierarchy


def _extend(hierarchy: Hierarchy, level: Any, coarse: Any) -> None:
    """Nothing is known of how R and P are related, so the coarse matrix's symmetry is tested."""
    matrices = (in_double(csr_array(matrix)) for matrix in (coarse.A, level.P, level.R))
    A, P, R = (Shard.block_diagonal(canonical(matrix), Reductions()) for matrix in matrices)
    hierarchy.extend(A, P, R, "nonsymmetric")
    above, grid = hierarchy.grids[-2:]
    if above.symmetry == "hermitian":
        symmetry = symmetry_of(A, grid.scale + (grid.scale == 0), grid.eps)
        hierarchy.grids[-1] = replace(grid, symmetry=symmetry)


def _two_levels(A: Any, **options: Any) -> list[Any]:
    """One step of PyAMG's set-up, with defaults for what ``options`` leave open."""
    row_lengths = np.diff(A.indptr)
    # Under this threshold, a row of average length that sums to zero has a strong connection.
    theta = min(0.02, 0.5 / max(row_lengths.mean(), 1))
    defaults = {"strength": ("symmetric", {"theta": theta}), "improve_candidates": None}
    if not options.keys() & {"aggregate", "smooth"} and _all_strong(A, theta):
        defaults["strength"] = None  # our defaults read only the pattern, which is then A's
    fixed = {"max_levels": 2, "max_coarse": 0, "presmoother": None, "postsmoother": None}

    def build(smooth: Any) -> list[Any]:
        settings = defaults | {"smooth": smooth} | options | fixed
        return pyamg.smoothed_aggregation_solver(A, **settings).levels

    # Smoothing P turns a row of m entries into as many as m² coarse ones. Do without, if need be.
    longest = int(row_lengths.max())
    if longest > 10 * row_lengths.mean() and longest**2 > row_lengths.sum():
        return build(None)
    levels = build(_SMOOTH)
    filled_in = levels[1].A.nnz > 2 * max(A.nnz, COARSE_ROWS**2)
    return build(None) if filled_in and "smooth" not in options else levels


def _all_strong(A: Any, theta: float) -> bool:
    return A.format == "csr" and abs(A.data).min(initial=np.inf) >= theta * abs(A.diagonal()).max()


def _by_level(options: Options) -> tuple[Options, dict[str, list]]:
    """A list for each option that may vary by level. Predefined ones fix the number of levels."""
    limits, per_level = (options.max_levels, options.max_coarse), {}
    for name in [name for name in PER_LEVEL if name in options.for_pyamg]:
        value = options.for_pyamg[name]
        value = value.copy() if isinstance(value, list) else value  # PyAMG would extend it
        if name in ("strength", "aggregate"):
            levels, coarse, per_level[name] = utils.levelize_strength_or_aggregation(value, *limits)
            limits = levels, coarse
        else:
            per_level[name] = utils.levelize_smooth_or_improve_candidates(value, limits[0])
    return replace(options, max_levels=limits[0], max_coarse=limits[1]), per_level


def _normalizing_weights(diagonal: np.ndarray, uniform: bool) -> np.ndarray:
    """Row weights for a positive diagonal and entries whose squares PyAMG can form."""
    signs = np.copysign(1, diagonal.real)
    if uniform:
        signs[:] = np.copysign(1, signs.sum())
    return np.ldexp(signs, -np.frexp(abs(diagonal).max(initial=0))[1])


def _balancing_weights(A: csr_array, diagonal: np.ndarray) -> np.ndarray:
    """Weights for both sides of A: |D|^(−1/2) if that makes it much more dominant, or else 1.

    Unknowns in different units have large row sums, under which P would hardly be smoothed.
    """
    size, root = abs(diagonal), np.sqrt(abs(diagonal))
    if size.max(initial=0) <= 2 * size.min(initial=np.inf):
        return np.ones(len(size))
    magnitudes = abs(A)
    as_given, balanced = magnitudes.sum(axis=1) / size, magnitudes @ (1 / root) / root
    return root.max() / root if balanced.sum() < 0.9 * as_given.sum() else np.ones(len(size))


def _nearly_annihilates(A: Any, B: np.ndarray) -> bool:
    """Whether A·B vanishes in most rows, so that relaxation has little to improve in B."""
    bound = 1e-5 * abs(A.diagonal()) * abs(B).max(axis=1)
    return bool(2 * np.count_nonzero(abs(A @ B).max(axis=1) <= bound) >= len(B))


def _for_pyamg(A: csr_array, blocksize: int) -> Any:
    """SciPy loops in Python over a BSR matrix unless it finds it in order, so this one is."""
    if blocksize == 1:
        return A
    blocks = A.tobsr((blocksize, blocksize))
    blocks.sort_indices()
    return bsr_array((blocks.data, blocks.indices, blocks.indptr), shape=A.shape)


def _node_size(A: Any) -> int:
    """The unknowns of a node: the side of a BSR matrix's square blocks, or else 1."""
    rows, columns = getattr(A, "blocksize", (1, 1))
    return rows if rows == columns else 1


def _nodes(A: Any) -> int:
    return A.shape[0] // _node_size(A)


_numpy_random = threading.Lock()


@contextmanager
def _seeded_numpy() -> Iterator[None]:
    """Some of PyAMG's options draw from NumPy's global state."""
    with _numpy_random:
        state = np.random.get_state(legacy=False)  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
