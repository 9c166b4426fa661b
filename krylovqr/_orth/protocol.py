"""What an orthogonalizer is, to users and to the solvers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._backends import Small, Tall, location
from .._backends.arrays import as_matrices, store_matrices
from .._backends.threads import serial_blas, users_blas
from .._space import Space
from .._space.small import identity
from .panel import Panel


class OrthogonalizationError(np.linalg.LinAlgError):
    """The panel is too ill-conditioned for the method. The message names one that would work."""


class Context:
    """Where the panel that an `Orthogonalizer` is given lives. Only krylovqr creates these.

    Attributes
    ----------
    xp : module
        NumPy or CuPy.
    row_offset : int
        The global index of this process's first row.
    n_global : int
        The number of rows on all processes together.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self.xp = space.backend.xp
        self.row_offset = space.row_offset
        self.n_global = space.n_global

    def allreduce(self, local: Any) -> Any:
        """The sum of a small array over all processes, on the device where ``local`` is."""
        backend, reductions = self._space.backend, self._space.reductions
        if location(local) == "cuda":
            return self.xp.asarray(reductions.sum(backend.to_host(local)))
        return reductions.sum(np.asarray(local))


@runtime_checkable
class Orthogonalizer(Protocol):
    """A tall-skinny QR, for the solvers' ``orth`` and for `qr`'s ``method``."""

    def factor(self, V: Any, context: Context) -> tuple[Any, np.ndarray]:
        """Return Q with orthonormal columns and upper triangular R, such that V = Q·R.

        V is 2-D, holds this process's rows, lives on the solve's device and may be overwritten.
        R is on the host. Failure is a `numpy.linalg.LinAlgError`, raised on every process.
        """


class QrMethod(ABC):
    """An orthogonalizer as the solvers see it: all groups at once, and Q only on demand."""

    _name: str
    #: It copes with κ up to about eps^−range.
    _range: float = 1.0

    @property
    def _kind(self) -> str:
        """What all processes must agree on, for their reductions to match."""
        return self._name

    @abstractmethod
    def _factor(self, panel: Panel) -> None:
        """Factor the panel, and record in it how many columns came out well."""

    def _factor_basis(self, panel: Panel) -> None:
        """As `_factor`. For one column, every built-in method comes down to a normalization."""
        if panel.m > 1:
            return self._factor(panel)
        G = panel.gram()
        panel.divide(np.sqrt(np.where(np.isfinite(G), G.real, 1)).astype(G.dtype))

    def _qr(self, space: Space, V: Any, overwrite: bool) -> tuple[Any, np.ndarray]:
        backend, (n, m) = space.backend, V.shape
        if space.n_global < m:
            raise ValueError(f"V must be tall, but has {space.n_global} rows and {m} columns")
        if m == 0:
            return V.copy(), np.zeros((0, 0), V.dtype)
        if not (V.flags.c_contiguous or V.flags.f_contiguous):
            V, overwrite = backend.asarray(V), True
        if overwrite:
            Q = V
        elif V.flags.c_contiguous:
            Q = backend.empty((n, m), V.dtype)
        else:
            Q = backend.empty((m, n), V.dtype).T
        # A column-major matrix is a panel of one-column blocks.
        source, out = (M if V.flags.c_contiguous else M.T[:, :, None] for M in (V, Q))
        panel = Panel(space, source, 1, None if overwrite else out, complete=True)
        with serial_blas, np.errstate(all="ignore"):
            try:
                self._factor(panel)
            except FloatingPointError as error:
                raise ValueError(str(error)) from None
            if not panel.succeeded:
                raise OrthogonalizationError(
                    f"V is too ill-conditioned for {self._name} in {V.dtype}, or rank deficient: "
                    "use 'rand_cholqr' or 'hhqr'"
                )
            panel.form()
            return Q, np.triu(panel.R[0]).astype(V.dtype)


class UsersQr(QrMethod):
    """Runs an `Orthogonalizer` on one group after another."""

    def __init__(self, orthogonalizer: Orthogonalizer) -> None:
        self.orthogonalizer = orthogonalizer
        self._name = type(orthogonalizer).__name__

    def _factor(self, panel: Panel) -> None:
        panel.rewind()
        panel.inspect()
        space, matrices = panel.space, as_matrices(panel.V, panel.groups)
        qr = functools.partial(self._checked_factors, context=Context(space))
        Q, R = factor_live_columns(panel, space, matrices, qr)
        stored = space.backend.empty(panel.V.shape, panel.V.dtype)
        store_matrices(Q, stored)
        panel.replace(stored, R)

    _factor_basis = _factor

    def _checked_factors(self, V: Tall, context: Context) -> tuple[Tall, np.ndarray]:
        shape, backend = V.shape, context._space.backend
        with users_blas:
            Q, R = self.orthogonalizer.factor(V, context)
        R = backend.to_host(R) if location(R) == "cuda" else np.asarray(R)
        if Q.shape != shape or R.shape != (shape[1], shape[1]):
            raise ValueError(
                f"{self._name}.factor returned shapes {Q.shape} and {R.shape} for V of {shape}"
            )
        if not np.isfinite(R).all():
            raise np.linalg.LinAlgError("R is not finite")
        if np.abs(np.tril(R, -1)).max() > np.finfo(V.dtype).eps ** 0.5 * np.abs(R).max():
            raise ValueError(f"{self._name}.factor returned an R that is not upper triangular")
        return backend.xp.asarray(Q), np.triu(R)


def factor_live_columns(
    panel: Panel, space: Space, matrices: Tall, qr: Callable[[Tall], tuple[Tall, np.ndarray]]
) -> tuple[Tall, Small]:
    """Q and R of a matrix for each of the panel's groups, by a QR that sees only the columns that
    are finite and live. The panel is told how many came out well."""
    Q = space.backend.xp.zeros(matrices.shape, matrices.dtype)
    R, counts = identity(panel.groups, panel.m, panel.dtype), panel.finite.copy()
    for g in range(panel.groups):
        live = np.flatnonzero(~panel.dead[g, : counts[g]])
        if len(live) > space.n_global:
            counts[g], live = live[space.n_global], live[: space.n_global]
        if not len(live):
            continue
        try:
            Q_live, R_live = qr(space.take(matrices[g], live))
        except np.linalg.LinAlgError:
            counts[g] = 0
            continue
        phases = np.sign(R_live.diagonal()) + (R_live.diagonal() == 0)
        space.put(Q[g], live, Q_live * space.backend.asarray(phases, Q.dtype))
        R[g][np.ix_(live, live)] = phases.conj()[:, None] * R_live
        R[g, live, live] = np.abs(R_live.diagonal())
    panel.trust(counts)
    return Q, R
