"""Which plans suit a matrix, and in what order. The manual has these rules as a table."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import preconditioners
from ..preconditioners._amg import surveyed_amg
from ..preconditioners._eddy import curl_cycle, may_be_staggered
from ..preconditioners._factors import shifted_lu
from ..preconditioners._waves import two_grid
from .plan import HABITS, Plan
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
#: On a mesh, Jacobi takes about this many times √n steps.
JACOBI_STEPS = 10
#: Multigrid on waves, and factors of a singular matrix, take this many times their usual steps.
HAMPERED = 10
#: The two-grid cycle for waves gains nothing from a long basis, which would triple its time.
WAVE_RESTART = 6
#: Short cycles serve most saddle points. Others have slow modes, which each restart loses.
SADDLE_RESTARTS = 15, 60
#: The last resort is GMRES with cycles so long that it solves any small system.
LONG_RESTART = 500


class Rules:
    """For one matrix. If the user has named a ``method``, all plans use it."""

    def __init__(self, A: Survey, near_null: Any, method: str | None) -> None:
        self.A, self.near_null, self.method = A, near_null, method
        self.is_complex = A.source.dtype.kind == "c"
        self.kind = (
            "A is "
            + {
                "hermitian": "Hermitian" if self.is_complex else "symmetric",
                "symmetric": "complex symmetric",
                "nonsymmetric": "unsymmetric",
            }[A.symmetry]
        )

    def plans(self, on_gpu: bool) -> list[Plan]:
        """The likeliest first. `lu` comes late, but is moved up wherever it is the least work."""
        A, method, plans = self.A, self.method, self._iterative()
        around = method if method and A.is_definite else "gmres"
        stays_on_gpu = on_gpu and not plans[0].is_on_host
        if not stays_on_gpu and (A.rows <= SMALL or A.is_within_band(THIN)):
            reason = "A is small" if A.rows <= SMALL else "A is a narrow band"
            plans.insert(0, self.plan(around, "lu", reason))
        else:
            plans.append(self.plan(around, "lu", "a factorization is the least work"))
        last = Plan(method or "gmres", "none", "nothing else works", lambda: None, math.inf)
        plans.append(replace(last, restart=LONG_RESTART, is_fallback=True))
        return [plan for plan in plans if method in (None, plan.method)]

    def plan(self, method: str, name: str, reason: str) -> Plan:
        A = self.A

        def build() -> Any:
            if name == "schur":
                second = A.odd_rows if A.odd_count else None
                return preconditioners.schur(A.source.A, second, triangular=method == "gmres")
            if name == "amg" and (A.sign > 0 or method == "gmres"):
                return surveyed_amg(A.source, A.shard, A.symmetry, self.near_null)
            if name == "amg":
                return preconditioners.amg(A.positive(), self.near_null, coupled=True)
            return getattr(preconditioners, name)(_matrix(method, A))

        return Plan(method, name, reason, build)

    def _iterative(self) -> list[Plan]:
        A = self.A
        if A.odd_count > A.rows / 2:
            return [self.plan("gmres", "ilu", "most of A's diagonal is zero")]
        if A.odd_count:
            return self._for_saddle_points()
        if A.row_weight < SCALAR_WEIGHT:
            is_wave = A.row_sum.real < -WAVE_ROW_SUM and (A.is_hermitian or self.is_complex)
            return self._for_waves() if is_wave else self._for_the_rest()
        is_eddy = self.is_complex and not A.is_hermitian and not A.has_nodes
        plans = self._for_eddy_currents() if is_eddy else self._for_the_rest()
        if (
            A.source.distributed
            or A.symmetry == "nonsymmetric"
            or not may_be_staggered(A.shard.local)
        ):
            return plans
        reason = f"{self.kind}, and has the stencil of curl-curl on a staggered grid"
        return [Plan("gmres", "curl-cycle", reason, lambda: curl_cycle(A.source.A)), *plans]

    def _for_saddle_points(self) -> list[Plan]:
        reason = f"{self.kind}, and zeros or signs on its diagonal make it a saddle point"
        schur = self.plan(self.method or "gmres", "schur", reason)
        build = functools.cache(schur.build)
        restarts = SADDLE_RESTARTS if schur.method == "gmres" else [schur.restart]
        plans = [replace(schur, build=build, restart=restart) for restart in restarts]
        return [*plans, self.plan("gmres", "ilu", reason)]

    def _for_waves(self) -> list[Plan]:
        A = self.A
        reason = f"{self.kind}, and its negative row sums are those of a wave equation"

        def definite_amg() -> Any:
            """A = L − K², where K² is in the row sums. This is built on L + K²."""
            diagonal, sums, *_ = A.shard.summary
            mirrored = A.positive(-2 * (sums * diagonal).real * (sums.real < 0))
            return preconditioners.amg(mirrored, self.near_null, coupled=True)

        first = Plan("gmres", "two-grid", reason, lambda: two_grid(A.source.A), 1, WAVE_RESTART)
        if A.is_hermitian:
            return [first, Plan(self.method or "minres", "amg", reason, definite_amg, HAMPERED)]
        return [first, self._slow_jacobi("cocg" if A.symmetry == "symmetric" else "gmres", reason)]

    def _for_eddy_currents(self) -> list[Plan]:
        reason = f"{self.kind}, and has the heavy rows of eddy currents, which defeat multigrid"
        methods = ["gmres", "cocg"] if self.A.symmetry == "symmetric" else ["gmres"]
        return [self._slow_jacobi(method, reason) for method in methods]

    def _for_the_rest(self) -> list[Plan]:
        A, kind = self.A, self.kind + " with a diagonal of one sign" * self.A.is_hermitian
        method = self.method or ("cg" if A.is_hermitian else "gmres")
        has_large_sums = abs(A.row_sum) > LARGE_ROW_SUM
        is_heavy = A.row_weight >= SCALAR_WEIGHT * max(abs(A.row_sum), 1)  # unlike a mass matrix

        def fallback(method: str, cause: str) -> Plan:
            return replace(self._slow_jacobi(method, f"{kind}, but {cause}"), is_fallback=True)

        if A.entries > DENSE * A.rows**2:
            plans = [self.plan(method, "jacobi", f"{kind}, and dense")]
        elif self.near_null is None and A.is_erratic and is_heavy and not A.has_nodes:
            reason = f"{kind}, but its slow modes are far from constant, as with edge elements"
            amg = replace(self.plan(method, "amg", kind), slowness=HAMPERED)
            plans = [self._slow_jacobi(method, reason), amg]
        elif self.near_null is None and (has_large_sums or A.is_expander):
            sign = "large row sums" if has_large_sums else "short paths between its rows"
            reason = f"{kind}, and has {sign}, which leave few slow modes"
            plans = [self.plan(method, "jacobi", reason), self.plan(method, "amg", kind)]
        else:
            reason = f"{kind}, and nearly annihilates smooth vectors"
            plans = [self.plan(method, "amg", reason), fallback(method, "multigrid broke down")]
        if A.is_hermitian:
            return plans if self.method else [*plans, fallback("minres", "CG broke down")]
        return [*plans, self.plan("gmres", "ilu", kind)]

    def _slow_jacobi(self, method: str, reason: str) -> Plan:
        slowness = JACOBI_STEPS * math.sqrt(self.A.rows) / HABITS["jacobi"].steps
        return replace(self.plan(method, "jacobi", reason), slowness=max(slowness, 1))


def plans_around(
    name: str, build: Callable[[], Any], method: str | None, is_hermitian: bool, is_definite: bool
) -> list[Plan]:
    """Where M is settled. The flags hold for A and M together, as far as that can be seen."""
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
    method, reason = direct.method, "A is singular, so that a matrix near it is factored"
    return Plan(method, "lu", reason, lambda: shifted_lu(_matrix(method, A)), HAMPERED)


def _matrix(method: str, A: Survey) -> Any:
    """For CG and MINRES, a preconditioner is built to be positive definite."""
    return A.positive() if method in ("cg", "minres") else A.source.A
