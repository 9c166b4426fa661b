"""Householder QR; across processes, TSQR (Demmel, Grigori, Hoemmen and Langou, 2012)."""

import functools

import numpy as np

from .._backends import Tall
from .._space import Space
from .panel import Panel
from .protocol import QrMethod, factor_each_group


class Householder(QrMethod):
    _name = "hhqr"

    def _factor(self, panel: Panel) -> None:
        factor_each_group(panel, functools.partial(_tsqr, panel.space))


def _tsqr(space: Space, V: Tall) -> tuple[Tall, np.ndarray]:
    """Each process factors its rows, and then all of them factor the stack of their R's."""
    backend, rank = space.backend, space.reductions.rank
    Q, R = backend.xp.linalg.qr(V) if len(V) else (V[:, :0], V)
    stack = space.reductions.gather(backend.to_host(R))
    if len(stack) == 1:
        return Q, stack[0]
    rotation, R = np.linalg.qr(np.vstack(stack))
    top = sum(map(len, stack[:rank]))
    return Q @ backend.asarray(rotation[top : top + len(stack[rank])], V.dtype), R
