"""The numeric factorization, for which ``kernels/numeric/`` holds the loops."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_blas
from scipy.sparse import csr_array

from .._backends.permutations import inverse_permutation
from .._backends.threads import serial_blas
from .compiled import Node, adjacency, numeric_kernels
from .schedule import Schedule
from .substitution import Half, Supernodal
from .supernodes import Fronts

_GEMM = {"f": "sgemm", "d": "dgemm", "F": "cgemm", "D": "zgemm"}


class Axis(NamedTuple):
    """Row or column order[k] of A, times scales[k], is the k-th to be eliminated."""

    order: np.ndarray
    scales: np.ndarray


class _Source(NamedTuple):
    """A triangle of the fronts, as `fronts.cpp` reads it from the rows of a CSR matrix."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    order: np.ndarray
    column_scales: np.ndarray
    position: np.ndarray
    row_scales: np.ndarray

    @classmethod
    def of(cls, A: csr_array, rows: Axis, columns: Axis) -> "_Source":
        values = np.ascontiguousarray(A.data, np.promote_types(A.dtype, float))
        return cls(*adjacency(A), values, *rows, inverse_permutation(columns.order), columns.scales)


def factor_fronts(
    A: csr_array,
    symmetry: str,
    rows: Axis,
    columns: Axis,
    fronts: Fronts,
    schedule: Schedule,
    dtype: np.dtype,
    sign: int,
) -> Supernodal:
    """L·D·Uᵀ of the scaled and permuted A. Small pivots are moved towards ``sign``."""
    kernels, n = numeric_kernels(), A.shape[0]
    sources = [_Source.of(A, rows, columns)]
    if symmetry == "nonsymmetric":
        sources.insert(0, _Source.of(A.T.tocsr(), columns, rows))
    values = np.empty((len(sources), fronts.entries), dtype)
    stacks = np.empty(len(sources) * schedule.stack_entries, dtype)
    diagonal, below, origins = np.empty(n, dtype), np.empty(n, dtype), np.empty(n, Node)
    is_hermitian, threads = symmetry == "hermitian", min(kernels.threads(), schedule.threads)
    gemm = vars(cython_blas)["__pyx_capi__"][_GEMM[dtype.char]]
    with serial_blas:
        moved = kernels.factor_fronts(
            fronts, schedule, sources, is_hermitian, sign, gemm, threads,
            values.ravel(), diagonal, below, origins, stacks,
        )  # fmt: skip
    del stacks, sources

    L = U = Half.pivoted(fronts, schedule, values[0], *rows, origins)
    if symmetry == "nonsymmetric":  # only the rows were swapped
        U = Half.pivoted(fronts, schedule, values[1], *columns, np.arange(n, dtype=Node))
    if is_hermitian:
        return Supernodal(fronts, schedule, L, U.conj(), below, diagonal, below.conj(), *moved)
    return Supernodal(fronts, schedule, L, U, below, diagonal, below, *moved)
