"""Householder QR as a tree over blocks of rows, threads and processes: TSQR (Demmel, Grigori,
Hoemmen and Langou, 2012)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._backends import Backend, Small, Tall
from .._backends.arrays import widened
from .._space import Space
from .._space.parallel import in_threads
from .._space.reductions import Reductions
from .panel import Panel
from .protocol import QrMethod, factor_live_columns

#: On the host a leaf has about this size, so that LAPACK's passes over it stay in cache. With
#: smaller ones, the threads wait for Python's lock.
LEAF_BYTES = 768 << 10
#: But it has LEAF_ASPECT·m rows or more, so that each level is much smaller than the last.
LEAF_ASPECT = 8


class Householder(QrMethod):
    _name = "hhqr"

    def _factor(self, panel: Panel) -> None:
        panel.rewind()
        panel.inspect()
        backend, V = panel.space.backend, panel.V
        Q = panel.out if panel.complete else backend.empty(V.shape, V.dtype)
        if panel.finite.min() < panel.m:
            V = backend.xp.where(backend.xp.isfinite(V), V, 0)

        def by_group(M: Tall) -> Tall:
            return M.reshape(*M.shape[:2], panel.groups, panel.b).transpose(2, 1, 0, 3)

        def root(R: Tall) -> Tall:
            rotation, R = _factor_across_processes(panel, widened(backend.to_host(R)))
            panel.replace(Q, R)
            return backend.asarray(rotation, V.dtype)

        _tsqr(backend, by_group(V), by_group(Q), root)


def _tsqr(backend: Backend, V: Tall, out: Tall, root: Callable[[Tall], Tall]) -> None:
    """out = Q·root(R) for V = Q·R. Both are ``(groups, n, blocks, b)``, and may be the same."""
    groups, n, blocks, b = V.shape
    m, xp = blocks * b, backend.xp
    count = -(-n // max(LEAF_BYTES // (m * V.itemsize), LEAF_ASPECT * m))
    if count <= 1 or xp is not np:  # a device works on all rows at once
        pairs = [xp.linalg.qr(M) if n else (M[:, :0], M) for M in V.reshape(groups, n, m)]
        rotations = root(xp.stack([R for _, R in pairs]))
        for g, (Q, _) in enumerate(pairs):
            out[g] = (Q @ rotations[g]).reshape(n, blocks, b)
        return
    stack, weights = np.empty((2, groups, count, m, m), V.dtype)
    leaves = [slice(n * i // count, n * (i + 1) // count) for i in range(count)]

    def factor(i: int) -> None:  # Vᵢ = Qᵢ·Rᵢ
        for g, M in enumerate(V[:, leaves[i]].reshape(groups, -1, m)):
            Y, weights[g, i], stack[g, i] = _reflectors(M)
            out[g, leaves[i]] = Y.reshape(-1, blocks, b)

    def rotate(i: int) -> None:  # Qᵢ·Cᵢ = [Cᵢ; 0] − Y·W·Cᵢ
        for leaf, W, C in zip(out[:, leaves[i]], weights[:, i], stack[:, i], strict=True):
            Y = leaf.reshape(-1, m).copy("K")
            Q = np.matmul(Y, -W @ C, out=np.empty_like(Y))
            Q[:m] += C
            leaf[...] = Q.reshape(leaf.shape)

    in_threads(factor, range(count))
    stacked = stack.reshape(groups, count * m, 1, m)
    _tsqr(backend, stacked, stacked, root)  # [R₁; R₂; …] = [C₁; C₂; …]·R
    in_threads(rotate, range(count))


def _reflectors(V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Y, W and R with V = ([I; 0] − Y·W)·R, which spares forming that factor.

    The reflections multiply to I − Y·T·Yᴴ with T⁻¹ = diag(1/τ) + the strict upper part of YᴴY.
    """
    m = V.shape[1]
    geqrf: Any = get_lapack_funcs("geqrf", [V])
    trsm: Any = get_blas_funcs("trsm", [V])
    Y, tau, *_ = geqrf(V, lwork=64 * m)
    R = np.triu(Y[:m])
    Y[:m] -= R
    np.fill_diagonal(Y[:m], 1)
    U, right = (tau[:, None] * M for M in (Y.conj().T @ Y, Y[:m].conj().T))
    return Y, trsm(1, U, right, diag=True), R  # W = T·Y[:m]ᴴ


def _factor_across_processes(panel: Panel, R: Small) -> tuple[Small, Small]:
    """The QR of the stack of every process's R, with only this process's rows of its Q."""
    parts, rank = panel.space.reductions.gather(R), panel.space.reductions.rank
    stack, top = np.concatenate(parts, axis=1), sum(part.shape[1] for part in parts[:rank])
    host = Space.over(Backend(), Reductions(), [stack.shape[1]])
    rotation, whole = factor_live_columns(panel, host, stack, np.linalg.qr)
    return rotation[:, top : top + R.shape[1]], whole
