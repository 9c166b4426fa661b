"""The rules: which plans suit a matrix, and in what order. The manual has them as a table."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import preconditioners
from .._solvers.gmres.options import DEFAULT_RESTART
from ..preconditioners._factors import shifted_lu
from ..preconditioners._waves import two_grid
from . import work
from .survey import Survey

#: Systems of at most so many rows, or so narrow a band, are factored without further thought.
SMALL, THIN = 500, 16
#: Multigrid pays if A nearly annihilates a constant. With row sums above this share of the
#: diagonal, as in mass matrices and short time steps, Jacobi is done before that is set up.
LARGE_ROW_SUM = 0.05
#: Row sums below minus this share of the diagonal are no rounding error, but a wave number.
WAVE_ROW_SUM = 1e-5
#: Σ |a| is twice the diagonal entry in a scalar Laplacian, and more than this in curl-curl.
SCALAR_WEIGHT = 3
#: With this share of its entries stored, a matrix has no coarse grid to find.
DENSE = 0.1
#: Multigrid for waves is built on A with this much damping added (Erlangga, Vuik and Oosterlee).
DAMPING = 1.0
#: It then takes this many times its usual steps.
WAVE_SLOWNESS = 10
#: Where multigrid was due, Jacobi takes about this many times √n steps.
JACOBI_DIAMETERS = 10
#: The two-grid cycle for waves gains nothing from a long basis, which would triple its time.
WAVE_RESTART = 6
#: A saddle point's slow modes are lost at each restart, so its cycles are longer.
SADDLE_RESTART = 60
#: The last resort is GMRES with cycles so long that it solves any small system.
LONG_RESTART = 500


class Habits(NamedTuple):
    """What a preconditioner usually costs where it suits: in products with A, and in steps."""

    set_up: float
    application: float
    steps: float


HABITS = {
    "none": Habits(0, 0, 100),
    "jacobi": Habits(1, 0.3, 60),
    "chebyshev": Habits(50, 5, 30),
    "amg": Habits(80, 5, 20),
    "two-grid": Habits(1200, 7, 35),
    "schur": Habits(150, 5, 60),
    "ilu": Habits(4000, 8, 100),
    "given": Habits(0, 5, 30),
}
NAMES = "jacobi", "chebyshev", "amg", "schur", "ilu", "lu"


@dataclass(frozen=True)
class Plan:
    method: str
    preconditioner: str  # "lu", or a key of HABITS
    reason: str  # goes on from "since"
    build: Callable[[], Any] = field(compare=False)
    slowness: float = 1  # how many times the usual steps it is expected to take
    restart: int = DEFAULT_RESTART
    #: Whether it is weaker than those before it, and so of use only if they break down.
    is_fallback: bool = False

    @property
    def title(self) -> str:
        M = {"none": "no preconditioner", "given": "the given M"}.get(self.preconditioner)
        return f"{self.method.upper()} with {M or self.preconditioner}"

    @property
    def sentence(self) -> str:
        return f"{self.title}, since {self.reason}."

    @property
    def is_direct(self) -> bool:
        return self.preconditioner == "lu"

    @property
    def is_on_host(self) -> bool:
        return self.preconditioner in ("ilu", "lu")

    @property
    def steps(self) -> float:
        return self.slowness * (1 if self.is_direct else HABITS[self.preconditioner].steps)

    def set_up_work(self, A: Survey) -> float:
        if self.is_direct:
            return work.factorization(A.lu_cost) if A.lu_fits else math.inf
        return HABITS[self.preconditioner].set_up * A.entries

    def solve_work(self, A: Survey, columns: int) -> float:
        if self.is_direct:  # a substitution waits for each row, and is half as fast as a product
            return work.step(self.method, A.rows, 2 * (A.lu_cost.entries + A.entries), columns)
        entries = (1 + HABITS[self.preconditioner].application) * A.entries
        return self.steps * work.step(self.method, A.rows, entries, columns)


def plans_for(A: Survey, near_null: Any, method: str | None, on_gpu: bool) -> list[Plan]:
    """The likeliest first. `lu` comes late, but is moved up wherever it is the least work."""
    plans = _iterative_plans(A, near_null, method)
    around = method if method and A.is_definite else "gmres"
    direct = Plan(around, "lu", "a factorization is the least work", builder("lu", around, A, None))
    stays_on_gpu = on_gpu and not plans[0].is_on_host
    if not stays_on_gpu and (A.rows <= SMALL or A.is_within_band(THIN)):
        reason = "A is small" if A.rows <= SMALL else "A is a narrow band"
        plans.insert(0, replace(direct, reason=reason))
    else:
        plans.append(direct)
    last = Plan(method or "gmres", "none", "nothing else works", _nothing, slowness=math.inf)
    plans.append(replace(last, restart=LONG_RESTART, is_fallback=True))
    return [plan for plan in plans if method in (None, plan.method)]


def plans_around(
    name: str, build: Callable[[], Any], method: str | None, is_hermitian: bool, is_definite: bool
) -> list[Plan]:
    """Where M is settled. The flags hold for A and M together, as far as that can be seen."""
    build = functools.cache(build)
    if method:
        return [Plan(method, name, "that was asked for", build)]
    operators = "A is" if name == "none" else "A and M are"
    plans = [Plan("cg", name, f"{operators} Hermitian, and may be definite", build)] * is_definite
    plans += [Plan("minres", name, f"{operators} Hermitian", build)] * is_hermitian
    return [
        *plans,
        Plan("gmres", name, "it suits any A and M", build),
        Plan("gmres", name, "short cycles stall", build, restart=LONG_RESTART),
    ]


def for_singular(direct: Plan, A: Survey) -> Plan:
    reason = "A is singular, so that a matrix near it is factored"
    return Plan(direct.method, "lu", reason, lambda: shifted_lu(_matrix(direct.method, A)), 10)


def _iterative_plans(A: Survey, near_null: Any, method: str | None) -> list[Plan]:
    def plan(method: str, name: str, reason: str) -> Plan:
        return Plan(method, name, reason, builder(name, method, A, near_null))

    def fallback(method: str, reason: str) -> Plan:
        """Jacobi's steps grow with the diameter of a mesh."""
        slowness = max(JACOBI_DIAMETERS * math.sqrt(A.rows) / HABITS["jacobi"].steps, 1)
        return replace(plan(method, "jacobi", reason), slowness=slowness, is_fallback=True)

    kind = {"hermitian": "Hermitian" if A.source.dtype.kind == "c" else "symmetric"}.get(
        A.symmetry, "complex symmetric" if A.symmetry == "symmetric" else "unsymmetric"
    )
    if 0 < A.odd_count <= A.rows / 2:
        reason = f"A is {kind}, and zeros or signs on its diagonal make it a saddle point"
        schur = replace(plan(method or "gmres", "schur", reason), restart=SADDLE_RESTART)
        return [schur, plan("gmres", "ilu", reason)]
    if A.odd_count:
        return [plan("gmres", "ilu", "most of A's diagonal is zero")]

    is_scalar = A.row_weight < SCALAR_WEIGHT
    if is_scalar and A.row_sum.real < -WAVE_ROW_SUM and A.symmetry != "nonsymmetric":
        reason = f"A is {kind}, and its negative row sums are those of a wave equation"
        solver = method or ("minres" if A.is_hermitian else "gmres")
        return [
            Plan("gmres", "two-grid", reason, lambda: two_grid(A.source.A), restart=WAVE_RESTART),
            Plan(solver, "amg", reason, lambda: _amg_for_waves(A, near_null), WAVE_SLOWNESS),
        ]
    if not (is_scalar or A.is_hermitian or A.source.dtype.kind != "c" or A.has_nodes):
        reason = f"A is {kind}, and has the heavy rows of eddy currents, which defeat multigrid"
        return [replace(fallback(method or "gmres", reason), is_fallback=False)]

    solver = method or ("cg" if A.is_hermitian else "gmres")
    kind += " with a diagonal of one sign" * A.is_hermitian
    if A.entries > DENSE * A.rows**2:
        plans = [plan(solver, "jacobi", f"A is {kind}, and dense")]
    elif near_null is None and (abs(A.row_sum) > LARGE_ROW_SUM or A.is_expander):
        sign = "large row sums" if abs(A.row_sum) > LARGE_ROW_SUM else "short paths between rows"
        plans = [
            plan(solver, "jacobi", f"A is {kind}, and has {sign}, which leave few slow modes"),
            plan(solver, "amg", f"A is {kind}"),
        ]
    else:
        plans = [
            plan(solver, "amg", f"A is {kind}, and nearly annihilates a constant"),
            fallback(solver, f"A is {kind}, and multigrid broke down"),
        ]
    if A.is_hermitian and method is None:
        plans.append(fallback("minres", f"A is {kind}, but CG broke down"))
    return plans if A.is_hermitian else [*plans, plan("gmres", "ilu", f"A is {kind}")]


def builder(name: str, method: str, A: Survey, near_null: Any) -> Callable[[], Any]:
    def build() -> Any:
        if name == "schur":
            second = A.odd_rows if A.odd_count else None
            return preconditioners.schur(A.source.A, second, triangular=method == "gmres")
        matrix = _matrix(method, A)
        if name == "amg":
            return preconditioners.amg(matrix, near_null, coupled=True)
        return getattr(preconditioners, name)(matrix)

    return build


def _matrix(method: str, A: Survey) -> Any:
    """For CG and MINRES, a preconditioner is built to be positive definite."""
    return A.source.A if method == "gmres" else A.positive()


def _nothing() -> None:
    return None


def _amg_for_waves(A: Survey, near_null: Any) -> Any:
    """A = L − K², where K² is in the row sums. It is built on L + K², or else on A − i·K²."""
    diagonal, sums, *_ = A.shard.summary
    mass = (sums * diagonal).real * (sums.real < 0)
    if A.is_hermitian:
        shifts = -2 * mass
    else:
        absorption = A.reductions.sum(np.array((sums * diagonal).imag.sum()))
        shifts = 1j * DAMPING * abs(mass) * (1 if absorption > 0 else -1)
    return preconditioners.amg(A.positive(shifts), near_null, coupled=True)
