"""Has PyAMG coarsen a matrix by smoothed aggregation, one level at a time.

Between levels, this chooses cheap settings that suit the matrix at hand, and returns each coarse
matrix to the format in which SciPy is fast.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyamg
from pyamg.util import utils
from scipy.sparse import bsr_array, csr_array

from ..._backends import on_host
from ..._operators.arguments import checked_choice, checked_integer
from .._input import host_csr, scaled

COARSE_ROWS = 200  # by default, coarsening ends here
DENSE_ROWS = 1000  # a last level up to this size is inverted, and a larger one smoothed

_PER_LEVEL = ("strength", "aggregate", "smooth", "improve_candidates")
_REPLACED = ("presmoother", "postsmoother", "coarse_solver")
_OPTIONS = ("BH", "symmetry", "max_levels", "max_coarse", "diagonal_dominance", "keep", *_PER_LEVEL)

# Row sums as weights need no estimate of an eigenvalue.
_SMOOTH = ("jacobi", {"omega": 1.5, "weighting": "local"})
_RELAX = ("gauss_seidel", {"sweep": "symmetric", "iterations": 4})


@dataclass
class Hierarchy:
    """Matrices from fine to coarse, with A[l+1] = R[l]·A[l]·P[l]."""

    A: list[csr_array]
    P: list[csr_array]
    R: list[csr_array]
    dense_rows: int = DENSE_ROWS

    @classmethod
    def from_solver(cls, solver: Any) -> "Hierarchy":
        upper = solver.levels[:-1]
        return cls(
            [host_csr(level.A) for level in solver.levels],
            [host_csr(level.P) for level in upper],
            [host_csr(level.R) for level in upper],
        )


def coarsen(A: csr_array, blocksize: int, hermitian: bool, B: Any, options: dict) -> Hierarchy:
    """The hierarchy of A, whose nodes have ``blocksize`` unknowns, under PyAMG's ``options``."""
    options = _checked_options(options)
    symmetry = options.pop("symmetry", "hermitian" if hermitian else "nonsymmetric")
    checked_choice(symmetry, "symmetry", ("hermitian", "symmetric", "nonsymmetric"))
    B = _checked_candidates(B, "B", A, blocksize)
    BH = _checked_candidates(options.pop("BH", B), "BH", A, blocksize)
    max_levels, max_coarse, per_level = _limits(options)
    may_draw = bool(per_level)
    hierarchy = Hierarchy([A], [], [])

    # PyAMG sees diag(left)·A·diag(right), and the weights go into the first R and P.
    diagonal = A.diagonal()
    right = np.ones(len(diagonal)) if "smooth" in per_level else _balancing_weights(A, diagonal)
    left = right * _normalizing_weights(diagonal, uniform=symmetry != "nonsymmetric")
    fine = _for_pyamg(scaled(A, left, right), blocksize)
    B, BH = B / right[:, None], BH / right[:, None]
    if hermitian and not _nearly_annihilates(fine, B):
        per_level.setdefault("improve_candidates", [_RELAX] + [None] * max_levels)

    for depth in range(max_levels - 1):
        if fine.shape[0] <= COARSE_ROWS if max_coarse is None else _nodes(fine) <= max_coarse:
            hierarchy.dense_rows = max(DENSE_ROWS, fine.shape[0])
            break
        chosen = options | {name: [values[depth]] for name, values in per_level.items()}
        with _seeded_numpy() if may_draw else nullcontext():
            level, coarse = _two_levels(fine, B=B, BH=BH, symmetry=symmetry, **chosen)
        if not level.P.data.any() or _nodes(coarse.A) >= _nodes(fine):
            break
        P, R = host_csr(level.P), host_csr(level.R)
        if depth == 0:
            P, R = scaled(P, rows=right), scaled(R, columns=left)
        hierarchy.P.append(P)
        hierarchy.R.append(R)
        hierarchy.A.append(host_csr(coarse.A))
        fine = _for_pyamg(hierarchy.A[-1], node_size(coarse.A))
        B, BH = coarse.B, getattr(coarse, "BH", coarse.B)
    return hierarchy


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


def _checked_options(options: dict) -> dict:
    if unknown := options.keys() - {*_OPTIONS, *_REPLACED}:
        raise TypeError(f"amg has no option {min(unknown)!r}; PyAMG's are {', '.join(_OPTIONS)}")
    if replaced := [name for name in _REPLACED if name in options]:
        warnings.warn(
            f"amg ignores {', '.join(replaced)}: it has its own parallel smoother (see `sweeps`) "
            "and coarse solver. For PyAMG's, pass its solver's aspreconditioner() as M",
            stacklevel=4,
        )
    return {name: value for name, value in options.items() if name not in _REPLACED}


def _limits(options: dict) -> tuple[int, int | None, dict[str, list]]:
    """Take ``max_levels``, ``max_coarse`` and the options that vary by level out of ``options``."""
    max_levels = checked_integer(options.pop("max_levels", 20), "max_levels", least=1)
    max_coarse = options.pop("max_coarse", None)
    if max_coarse is not None:
        max_coarse = checked_integer(max_coarse, "max_coarse", least=0)
    per_level = {}
    for name in [name for name in _PER_LEVEL if name in options]:
        value = options.pop(name)
        value = value.copy() if isinstance(value, list) else value  # PyAMG would extend it
        if name in ("strength", "aggregate"):  # predefined ones fix the number of levels
            max_levels, max_coarse, per_level[name] = utils.levelize_strength_or_aggregation(
                value, max_levels, max_coarse
            )
        else:
            per_level[name] = utils.levelize_smooth_or_improve_candidates(value, max_levels)
    return max_levels, max_coarse, per_level


def _checked_candidates(B: Any, name: str, A: csr_array, blocksize: int) -> np.ndarray:
    """A copy of the near-null-space vectors; by default, a constant in each component."""
    n = A.shape[0]
    if B is None:
        return np.tile(np.eye(blocksize, dtype=A.dtype), (n // blocksize, 1))
    B = np.asarray(on_host(B))
    if B.dtype.kind not in "biuf" + A.dtype.kind:
        raise TypeError(f"{name} must hold numbers, and real ones if A is real, not {B.dtype}")
    if B.ndim not in (1, 2) or len(B) != n or 0 in B.shape[1:]:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, m), not {B.shape}")
    if not np.isfinite(B).all() or (n and not B.any()):
        raise ValueError(f"{name} must be finite and not zero")
    return np.array(B[:, None] if B.ndim == 1 else B, A.dtype, order="C")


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


def node_size(A: Any) -> int:
    """The unknowns of a node: the side of a BSR matrix's square blocks, or else 1."""
    rows, columns = getattr(A, "blocksize", (1, 1))
    return rows if rows == columns else 1


def _nodes(A: Any) -> int:
    return A.shape[0] // node_size(A)


_numpy_random = threading.Lock()


@contextmanager
def _seeded_numpy() -> Iterator[None]:
    """Some of PyAMG's options, though none of our defaults, draw from NumPy's global state."""
    with _numpy_random:
        state = np.random.get_state(legacy=False)  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
