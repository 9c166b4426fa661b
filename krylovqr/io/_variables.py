"""Choose among the variables of a file that holds several."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ._source import Request, Role

_CONVENTIONAL_NAMES: dict[Role, list[str]] = {
    "matrix": ["Problem.A", "A"],
    "right-hand side": ["Problem.b", "b", "B", "rhs"],
    "first guess": ["x0", "X0", "x", "X"],
}
_LOAD_NAMES = ["F", "f"]  # too common to be trusted unless they fit the file's matrix


@dataclass(frozen=True)
class Variable:
    """An array that is checked and built only if it is chosen."""

    shape: tuple[int, ...]
    is_sparse: bool
    load: Callable[[], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and min(self.shape) > 1

    @property
    def is_square(self) -> bool:
        return self.is_matrix and self.shape[0] == self.shape[1]

    def fits(self, n: int) -> bool:
        """Whether a matrix of n rows could have it as its right-hand side."""
        return self.shape[:1] == (n,) or self.shape == (1, n)


Variables = Mapping[str, Variable]


def load_variable(variables: Variables, request: Request, *, has_vectors: bool = True) -> Any:
    """The variable that is named, or else the one that the role calls for.

    A format without one-dimensional arrays (``has_vectors``) stores a vector as a row as readily
    as a column.
    """
    variable = variables[_choose(variables, request)]
    X = variable.load()
    if request.role != "matrix" and len(variable.shape) == 2 and variable.shape[0] == 1:
        n = _system_size(variables)
        if n == variable.shape[1] or (n != 1 and not has_vectors):
            return X.T
    return X


def _choose(variables: Variables, request: Request) -> str:
    if not variables:
        raise ValueError("the file has no numeric variable")
    listed = list(variables)[:20]
    if request.variable is not None:
        if request.variable not in variables:
            raise ValueError(f"no numeric variable is named {request.variable!r}; it has {listed}")
        return request.variable
    candidates = {"matrix": _matrices, "right-hand side": _loads, "first guess": _guesses}
    names = candidates[request.role](_without_parameters(variables))
    if len(names) != 1:
        raise ValueError(
            f"cannot tell which of the numeric variables {listed} is the {request.role}, if any; "
            "name it, as in variable='NAME' or, on the command line, FILE:NAME"
        )
    return names[0]


def _without_parameters(variables: Variables) -> Variables:
    """Scalars are passed over, unless the system itself has one unknown."""
    arrays = {name: v for name, v in variables.items() if v.size > 1}
    is_scalar_system = "A" in variables and all(v.shape[:1] in ((), (1,)) for v in arrays.values())
    return arrays if arrays and not is_scalar_system else variables


def _conventional(variables: Variables, role: Role) -> list[str]:
    return [name for name in _CONVENTIONAL_NAMES[role] if name in variables]


def _unclaimed(variables: Variables) -> list[str]:
    """The variables whose names give them no role. A solution may be read as a right-hand side."""
    claimed = {name for names in _CONVENTIONAL_NAMES.values() for name in names}
    free = [name for name in variables if not name.startswith("Problem.")]
    return [name for name in free if name not in claimed - {"x", "X"}]


def _matrices(variables: Variables) -> list[str]:
    """The names that could be the matrix's."""
    variables = {name: v for name, v in variables.items() if v.is_matrix} or variables
    others = _unclaimed(variables)
    for name in _conventional(variables, "matrix"):
        A = variables[name]
        rivals = [k for k in others if variables[k].is_sparse and variables[k].size > A.size]
        return [name] if A.is_sparse else [name, *rivals]
    others = [name for name in others if variables[name].is_square] or others
    # Beside a sparse matrix, a smaller dense one belongs to an element or a material.
    largest = max((variables[k].size for k in others if variables[k].is_sparse), default=0)
    return [k for k in others if variables[k].is_sparse or variables[k].size >= largest]


def _system_size(variables: Variables) -> int | None:
    """The number of rows, if all that could be the matrix agree on it."""
    variables = _without_parameters(variables)
    found = [(name, variables[name]) for name in _matrices(variables)]
    sizes = {v.shape[0] if v.shape else 1 for name, v in found if v.is_square or name == "A"}
    return sizes.pop() if len(sizes) == 1 else None


def _loads(variables: Variables) -> list[str]:
    """The names that could be the right-hand side's."""
    named, others = _conventional(variables, "right-hand side"), _unclaimed(variables)
    n = _system_size(variables)
    if n is None or (len(variables) == 1 and not variables[next(iter(variables))].is_sparse):
        return named[:1] or others
    fitting = [name for name in others if variables[name].fits(n) and not variables[name].is_square]
    if named:
        # B is also the usual name of a constraint, mass or strain matrix.
        plausible = [k for k in named if variables[k].fits(n) and not variables[k].is_square]
        is_doubtful = not plausible and any(v.is_sparse for v in variables.values())
        return plausible[:1] or [named[0], *(fitting if is_doubtful else [])]
    if loads := [name for name in fitting if name in _LOAD_NAMES]:
        return loads
    matrices = _matrices(variables)
    return fitting or [name for name in others if name not in matrices]


def _guesses(variables: Variables) -> list[str]:
    """An unnamed vector beside a matrix is more likely the right-hand side."""
    alone = [name for name, v in variables.items() if len(variables) == 1 and not v.is_sparse]
    return _conventional(variables, "first guess")[:1] or alone
