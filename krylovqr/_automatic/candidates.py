"""Which plans a matrix allows, and which may do better where one has failed."""

from dataclasses import replace

from .._matrix import Matrix
from .._operators import LinearMap
from .._solvers.result import Status
from .._solvers.symmetry import is_hermitian
from .._solvers.system import System
from .methods import NAMED, Chebyshev, Given, Identity, Lu, Method, Multigrid
from .options import Options
from .plan import Plan

#: Each restart loses the slow modes, so GMRES that stalls goes on with cycles this many times as
#: long, up to `LONG_RESTART`.
LONGER = 4
LONG_RESTART = 500
#: Those that are Hermitian and definite if A is.
FIT_FOR_CG = "jacobi", "chebyshev", "amg"

LEAST_WORK = "that is expected to take the least work"


def needs_probe(A: LinearMap, options: Options) -> bool:
    """Whether the plans must wait for a B, which tells where an operator may be tried out."""
    return options.method is None and (not isinstance(A, Matrix) or options.given_M is not None)


def iterative_plans(A: Matrix, options: Options) -> list[Plan]:
    """One for each preconditioner whose needs A meets, and none at all as the last resort."""
    names = [name for name in NAMED if name not in ("lu", "chebyshev")]
    if options.method in ("cg", "cocg", "minres"):
        names = [name for name in names if name in (*FIT_FOR_CG, "schur")]
    plans = [_plan(_krylov(A, name, options), name, options, LEAST_WORK) for name in names]
    last = Plan(options.method or "gmres", Identity(), "nothing else works", LONG_RESTART)
    return [*(plan for plan in plans if plan.preconditioner.applies(A)), last]


def direct_plans(A: Matrix, options: Options) -> list[Plan]:
    """In double and in single precision. Only GMRES can refine with any factors."""
    method, is_named = options.method or "gmres", options.M == "lu"
    if not (method == "gmres" or is_named or A.may_be_definite):
        return []
    plan = _plan(method, "lu", options, "that was asked for" if is_named else LEAST_WORK)
    return [plan, replace(plan, preconditioner=Lu(single=True))] if method == "gmres" else [plan]


def plan_around_M(A: LinearMap, options: Options, system: System | None) -> Plan:
    """Where M is settled, or A hides its entries. What hides them is probed on the system."""

    def probe(name: str) -> bool:
        operator = system and getattr(system, name)
        return bool(system and operator and is_hermitian(system.space, operator, system.B.dtype))

    M, method = options.M or "none", options.method
    reason = "that was asked for"
    if method is None:
        hermitian = A.symmetry == "hermitian" if isinstance(A, Matrix) else probe("A")
        definite = A.may_be_definite if isinstance(A, Matrix) else hermitian
        if isinstance(M, LinearMap):
            suits = hermitian and not M.not_for_cg and probe("M")
        else:
            suits = hermitian and (M == "none" or (definite and M in FIT_FOR_CG))
        method = "gmres" if not suits else "cg" if definite else "minres"
        subject = "A is" if M == "none" else "A and M are"
        reason = f"{subject} Hermitian" if suits else "it suits any A and M"
    if isinstance(M, LinearMap) or M == "none":
        given = Given(M=M) if isinstance(M, LinearMap) else Identity()
        return Plan(method, given, reason, given.restart)
    return _plan(method, M, options, reason)


def sturdier(plan: Plan, status: Status, options: Options) -> Plan | None:
    """Another Krylov method for the same preconditioner, after this one ended so."""
    if plan.method == "gmres":
        if plan.restart >= LONG_RESTART or status not in (Status.STALLED, Status.SINGULAR):
            return None
        restart = LONGER * plan.restart if plan.restart < Method.restart else LONG_RESTART
        return replace(plan, restart=restart, reason="shorter cycles stall")
    if options.method:
        return None
    method = "minres" if plan.method == "cg" else "gmres"
    return replace(plan, method=method, reason=f"{plan.method.upper()} failed")


def refactored(plan: Plan, is_singular: bool) -> Plan | None:
    """Safer factors, after these have failed."""
    lu = plan.preconditioner
    assert isinstance(lu, Lu)
    if lu.single:  # in which A may only seem singular
        return replace(plan, preconditioner=replace(lu, single=False))
    if lu.shifted:
        return None
    if is_singular:
        reason = "A is singular, so that a matrix near it is factored"
        return replace(plan, preconditioner=Lu(lu.positive, shifted=True), reason=reason)
    if lu.pivoting == "partial":
        return None
    safer = replace(lu, pivoting="matched" if lu.pivoting == "static" else "partial")
    return replace(plan, preconditioner=safer)


def _krylov(A: Matrix, name: str, options: Options) -> str:
    """A short recurrence, where A and that preconditioner allow one."""
    if options.method:
        return options.method
    if name in FIT_FOR_CG and A.may_be_definite:
        return "cg"
    return "cocg" if name == "jacobi" and A.symmetry == "symmetric" else "gmres"


def named(name: str, method: str, options: Options) -> Method:
    """The preconditioner of that name, as that Krylov method needs it."""
    M = NAMED[name](positive=method in ("cg", "minres", "cocg"))
    if isinstance(M, Chebyshev):
        return replace(M, comm=options.comm)
    return replace(M, near_null=options.near_null) if isinstance(M, Multigrid) else M


def _plan(method: str, name: str, options: Options, reason: str) -> Plan:
    M = named(name, method, options)
    return Plan(method, M, reason, M.restart)
