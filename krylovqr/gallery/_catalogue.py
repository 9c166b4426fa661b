"""Every problem of the gallery under a short name, as the command line takes them."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from typing import NamedTuple

from scipy import sparse

from ._generators import convection_diffusion, elasticity, helmholtz, poisson
from ._suitesparse import UnknownName, manifest, suitesparse


class _Generated(NamedTuple):
    generate: Callable[[tuple[int, ...]], sparse.csr_array]
    shape: tuple[int, ...]
    kind: str


_GENERATED = {
    "poisson1d": _Generated(poisson, (1000,), "symmetric positive definite"),
    "poisson2d": _Generated(poisson, (100, 100), "symmetric positive definite"),
    "poisson3d": _Generated(poisson, (32, 32, 32), "symmetric positive definite"),
    "elasticity2d": _Generated(elasticity, (64, 64), "symmetric positive definite"),
    "elasticity3d": _Generated(elasticity, (16, 16, 16), "symmetric positive definite"),
    "convection2d": _Generated(convection_diffusion, (100, 100), "unsymmetric"),
    "convection3d": _Generated(convection_diffusion, (32, 32, 32), "unsymmetric"),
    "helmholtz2d": _Generated(helmholtz, (50, 50), "complex symmetric, indefinite"),
    "helmholtz3d": _Generated(helmholtz, (16, 16, 16), "complex symmetric, indefinite"),
}


def load(name: str) -> sparse.csr_array:
    """A matrix of the gallery, by name.

    Parameters
    ----------
    name : str
        A generated problem, with an optional grid size (``"poisson3d"``, ``"poisson3d:64"``,
        ``"poisson2d:200x50"``), or any name that `suitesparse` takes.

    Returns
    -------
    scipy.sparse.csr_array

    Raises
    ------
    ValueError
        If the name is unknown, or the size is malformed or too large for memory.
    OSError
        If a download fails.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.load("poisson3d:10").shape
    (1000, 1000)
    """
    problem, colon, size = name.partition(":")
    if problem in _GENERATED:
        generate, shape, _ = _GENERATED[problem]
        return generate(_parse_size(problem, size, len(shape)) if colon else shape)
    if colon and problem in manifest():
        raise ValueError(f"{problem} is a SuiteSparse matrix, and takes no size")
    try:
        return suitesparse(name)
    except UnknownName as error:
        close = get_close_matches(problem, names())
        advice = f"Did you mean {' or '.join(close)}?" if close else f"Try {', '.join(names())}."
        raise ValueError(f"{error}. {advice}") from None


def names() -> dict[str, str]:
    """The names that `load` takes, each with a one-line description.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.names()["poisson2d"]
    'symmetric positive definite; generated, by default on a 100x100 grid'
    """
    generated = {
        name: f"{kind}; generated, by default on a {'x'.join(map(str, shape))} grid"
        for name, (_, shape, kind) in _GENERATED.items()
    }
    return generated | {
        name: f"{row['kind']}; {row['origin']}, {int(row['rows']):,} rows, from SuiteSparse"
        for name, row in manifest().items()
    }


def _parse_size(problem: str, size: str, axes: int) -> tuple[int, ...]:
    parts = size.split("x")
    if len(parts) not in (1, axes) or not all(re.fullmatch(r"[1-9]\d{0,11}", n) for n in parts):
        raise ValueError(
            f"the size of {problem} must be one positive integer, or one for each axis as in "
            f"{problem}:{'x'.join(['20'] * axes)}, not {size!r}"
        )
    return tuple(map(int, parts)) * (axes // len(parts))
