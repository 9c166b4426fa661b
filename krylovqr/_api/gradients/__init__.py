"""Solves that PyTorch and JAX can differentiate.

The rules are those of the exact solution, so no iteration is unrolled. If A·X = B, then

    dX = A⁻¹·(dB − dA·X),

and a gradient G of X gives Y = A⁻ᴴ·G for B, and −Y·Xᴴ on its pattern for A. Each is one more
solve with the same set-up. Neither library is imported unless one of its arrays is passed.
"""

import importlib
from functools import partial
from types import ModuleType
from typing import Any

from ..._automatic.inverse import Inverse
from ..foreign import is_tracked, library_of, sparse_matrix
from ..inverses import checked_inverse
from ..solutions import Record
from .shared_set_up import SharedSetUp


def solve(A: Any, B: Any, x0: Any, keywords: dict[str, Any]) -> Any:
    """A⁻¹·B, differentiable in B and in A's stored values."""
    rules = _rules_for(A, B, x0)
    if not is_tracked(A):
        set_up = SharedSetUp(lambda: checked_inverse(A, keywords, copy=True))
        return rules.solve(set_up, (), B, x0, transposes=False)
    if len(shape := tuple(A.shape)) != 2 or shape[0] != shape[1]:
        raise ValueError(f"A must be square, not of shape {shape}")
    set_up = SharedSetUp(partial(_inverse_of_parts, shape, keywords))
    return rules.solve(set_up, rules.parts_of(A), B, x0, transposes=False)


def solution(
    inverse: Inverse, B: Any, x0: Any, transposes: bool, conjugates: bool, record: Record
) -> Any:
    """With a constant A, its transpose or its conjugate, and differentiable in B."""
    rules, set_up = _rules_for(B, x0), SharedSetUp(lambda: inverse, record)
    if not conjugates:
        return rules.solve(set_up, (), B, x0, transposes)
    B, x0 = rules.dense(B, "B").conj(), None if x0 is None else rules.dense(x0, "x0").conj()
    return rules.solve(set_up, (), B, x0, transposes).conj()


def _inverse_of_parts(
    shape: tuple, keywords: dict[str, Any], values: Any, *indices: Any
) -> Inverse:
    A = sparse_matrix("coo", shape, "A", values, *indices) if indices else values
    return checked_inverse(A, keywords, copy=False)


def _rules_for(*arguments: Any) -> ModuleType:
    library = library_of(next(filter(is_tracked, arguments)))
    return importlib.import_module(f".with_{library}", __name__)
