"""One solve with A, its transpose or its conjugate, which gives X or raises."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._automatic.failure import ConvergenceError
from .._automatic.inverse import Inverse
from .._backends import explains_memory
from .._mpi import reductions_for
from .._solvers.result import Result
from .arrays import checked_array
from .calls import interruptible
from .foreign import like, native
from .inverses import solved

#: Is told the result of a solve, whether or not that failed.
Record = Callable[[Result], None]


@interruptible
@explains_memory
def solution(
    inverse: Inverse,
    B: Any,
    x0: Any = None,
    transposes: bool = False,
    conjugates: bool = False,
    recycles: bool = False,
    record: Record | None = None,
) -> Any:
    """An `Inverse` has only an adjoint. The other two follow from Ā⁻¹·B = conj(A⁻¹·B̄)."""
    inverse = inverse.adjoint if transposes else inverse
    if inverse.A.dtype.kind != "c" or transposes == conjugates:
        ending = solved(inverse, B, x0, recycles)
        result = ending.result
    else:
        with reductions_for(inverse.options.comm).together():
            conjugated = _conjugate(B, "B"), None if x0 is None else _conjugate(x0, "x0")
        ending = solved(inverse, *conjugated, recycles)
        result = replace(ending.result, x=like(ending.result.x.conj(), B))
    if record:
        record(result)
    if ending.failure:
        raise ConvergenceError(ending.failure, result)
    return result.x


def _conjugate(block: Any, name: str) -> Any:
    return checked_array(native(block, name), name).conj()
