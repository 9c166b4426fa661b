"""Test problems: generated ones, and matrices of the SuiteSparse collection by name."""

from ._catalogue import load, names
from ._generators import convection_diffusion, elasticity, helmholtz, panel, poisson
from ._suitesparse import suitesparse

__all__ = [
    "convection_diffusion",
    "elasticity",
    "helmholtz",
    "load",
    "names",
    "panel",
    "poisson",
    "suitesparse",
]
