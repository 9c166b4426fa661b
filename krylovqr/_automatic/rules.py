"""Which plans suit a matrix, and in what order. The manual has these rules as a table."""

import math
from dataclasses import replace

import numpy as np

from .._backends.threads import serial_blas
from .._matrix import Matrix
from .._multigrid.eddy import may_be_staggered
from .._operators import LinearMap, Operator
from .._solvers.system import System
from .methods import (
    NAMED,
    Chebyshev,
    CurlCycle,
    Given,
    Identity,
    Jacobi,
    Lu,
    Method,
    Multigrid,
    TwoGrid,
)
from .options import Options
from .plan import Plan
from .survey import is_expander, is_within_band, typical_row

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


def needs_probe(A: LinearMap, options: Options) -> bool:
    """Whether the plans must wait for a B, which tells where an operator may be tried out."""
    return options.method is None and (not isinstance(A, Matrix) or options.given_M is not None)


def named(name: str, krylov: str, options: Options) -> Method:
    """The preconditioner of that name, as that Krylov method needs it."""
    method = NAMED[name](positive=krylov in ("cg", "minres"))
    if isinstance(method, Chebyshev):
        return replace(method, comm=options.comm)
    return replace(method, near_null=options.near_null) if isinstance(method, Multigrid) else method


class Rules:
    """For one matrix. If the user has named a Krylov method, all plans use it."""

    def __init__(self, A: Matrix, options: Options) -> None:
        self.A, self.options, self.method = A, options, options.method
        self.is_complex, self.is_hermitian = A.dtype.kind == "c", A.symmetry == "hermitian"
        words = {"symmetric": "complex symmetric", "nonsymmetric": "unsymmetric"}
        self.kind = "A is " + words.get(A.symmetry, "Hermitian" if self.is_complex else "symmetric")

    def plans(self, on_gpu: bool) -> list[Plan]:
        """The likeliest first. `lu` comes late, but is moved up wherever it is the least work."""
        A, method, plans = self.A, self.method, self._iterative()
        around = method if method and A.may_be_definite else "gmres"
        stays_on_gpu = on_gpu and not plans[0].preconditioner.is_on_host
        if not stays_on_gpu and (A.global_rows <= SMALL or is_within_band(A, THIN)):
            reason = "A is small" if A.global_rows <= SMALL else "A is a narrow band"
            plans.insert(0, self.plan(around, "lu", reason))
        else:
            plans.append(self.plan(around, "lu", "a factorization is the least work"))
        last = Plan(method or "gmres", Identity(), "nothing else works", math.inf)
        plans.append(replace(last, restart=LONG_RESTART, is_fallback=True))
        return [plan for plan in plans if method in (None, plan.method)]

    def plan(self, method: str, name: str, reason: str) -> Plan:
        return Plan(method, named(name, method, self.options), reason)

    def _iterative(self) -> list[Plan]:
        A, row = self.A, typical_row(self.A)
        if A.constraints > A.global_rows / 2:
            return [self.plan("gmres", "ilu", "most of A's diagonal is zero")]
        if A.constraints:
            return self._for_saddle_points()
        if row.weight < SCALAR_WEIGHT:
            is_wave = row.sum.real < -WAVE_ROW_SUM and (self.is_hermitian or self.is_complex)
            return self._for_waves() if is_wave else self._for_the_rest()
        is_eddy = self.is_complex and not self.is_hermitian and A.node_size == 1
        plans = self._for_eddy_currents() if is_eddy else self._for_the_rest()
        is_elsewhere = A.comm is not None or A.shard.is_on_device
        if is_elsewhere or A.symmetry == "nonsymmetric" or not may_be_staggered(A.csr):
            return plans
        reason = f"{self.kind}, and has the stencil of curl-curl on a staggered grid"
        return [Plan("gmres", CurlCycle(), reason), *plans]

    def _for_saddle_points(self) -> list[Plan]:
        reason = f"{self.kind}, and zeros or signs on its diagonal make it a saddle point"
        schur = self.plan(self.method or "gmres", "schur", reason)
        restarts = SADDLE_RESTARTS if schur.method == "gmres" else [schur.restart]
        plans = [replace(schur, restart=restart) for restart in restarts]
        return [*plans, self.plan("gmres", "ilu", reason)]

    def _for_waves(self) -> list[Plan]:
        reason = f"{self.kind}, and its negative row sums are those of a wave equation"
        first = Plan("gmres", TwoGrid(), reason, restart=WAVE_RESTART)
        if self.is_hermitian:
            definite = Multigrid(True, self.options.near_null, mirrored=True)
            return [first, Plan(self.method or "minres", definite, reason, HAMPERED)]
        method = "cocg" if self.A.symmetry == "symmetric" else "gmres"
        return [first, self._slow_jacobi(method, reason)]

    def _for_eddy_currents(self) -> list[Plan]:
        reason = f"{self.kind}, and has the heavy rows of eddy currents, which defeat multigrid"
        methods = ["gmres", "cocg"] if self.A.symmetry == "symmetric" else ["gmres"]
        return [self._slow_jacobi(method, reason) for method in methods]

    def _for_the_rest(self) -> list[Plan]:
        A, kind = self.A, self.kind + " with a diagonal of one sign" * self.is_hermitian
        method = self.method or ("cg" if self.is_hermitian else "gmres")
        row, guesses_modes = typical_row(A), self.options.near_null is None
        has_large_sums = abs(row.sum) > LARGE_ROW_SUM
        is_heavy = row.weight >= SCALAR_WEIGHT * max(abs(row.sum), 1)  # unlike a mass matrix

        def fallback(method: str, cause: str) -> Plan:
            return replace(self._slow_jacobi(method, f"{kind}, but {cause}"), is_fallback=True)

        if A.entries > DENSE * A.global_rows**2:
            plans = [self.plan(method, "jacobi", f"{kind}, and dense")]
        elif guesses_modes and row.is_erratic and is_heavy and A.node_size == 1:
            reason = f"{kind}, but its slow modes are far from constant, as with edge elements"
            amg = replace(self.plan(method, "amg", kind), slowness=HAMPERED)
            plans = [self._slow_jacobi(method, reason), amg]
        elif guesses_modes and (has_large_sums or is_expander(A)):
            sign = "large row sums" if has_large_sums else "short paths between its rows"
            reason = f"{kind}, and has {sign}, which leave few slow modes"
            plans = [self.plan(method, "jacobi", reason), self.plan(method, "amg", kind)]
        else:
            reason = f"{kind}, and nearly annihilates smooth vectors"
            plans = [self.plan(method, "amg", reason), fallback(method, "multigrid broke down")]
        if self.is_hermitian:
            return plans if self.method else [*plans, fallback("minres", "CG broke down")]
        return [*plans, self.plan("gmres", "ilu", kind)]

    def _slow_jacobi(self, method: str, reason: str) -> Plan:
        slowness = JACOBI_STEPS * math.sqrt(self.A.global_rows) / Jacobi.steps
        return replace(self.plan(method, "jacobi", reason), slowness=max(slowness, 1))


def plans_around_M(A: LinearMap, options: Options, system: System | None) -> list[Plan]:
    """Where M is settled, or A hides its entries. What hides them is probed on the system."""
    M, method = options.M or "none", options.method
    if isinstance(A, Matrix):
        is_hermitian, is_definite = A.symmetry == "hermitian", A.may_be_definite
    else:
        is_hermitian = is_definite = bool(system and _is_hermitian(system, system.A))
    if isinstance(M, LinearMap):
        preconditioner: Method = Given(M=M)
        suits = not M.not_for_cg and bool(system and system.M and _is_hermitian(system, system.M))
    elif M == "none":
        preconditioner, suits = Identity(), True
    else:
        suits = is_definite and M in ("jacobi", "chebyshev", "amg")
        preconditioner = named(M, method or ("cg" if suits else "gmres"), options)

    if method:
        return [Plan(method, preconditioner, "that was asked for")]
    hermitian = "A is Hermitian" if M == "none" else "A and M are Hermitian"
    plans = [Plan("cg", preconditioner, f"{hermitian}, and may be definite")] * is_definite
    plans += [Plan("minres", preconditioner, hermitian)] * is_hermitian
    return [
        *(plans if suits else []),
        Plan("gmres", preconditioner, "it suits any A and M"),
        Plan("gmres", preconditioner, "short cycles stall", restart=LONG_RESTART),
    ]


def for_singular(direct: Plan) -> Plan:
    shifted = Lu(direct.preconditioner.positive, shifted=True)
    reason = "A is singular, so that a matrix near it is factored"
    return Plan(direct.method, shifted, reason, HAMPERED)


def _is_hermitian(system: System, operator: Operator) -> bool:
    """Compares uᴴ·A·v with the conjugate of vᴴ·A·u, for random u and v."""
    space = system.space
    with space.reductions.together(), serial_blas, np.errstate(all="ignore"):
        random = np.random.default_rng(space.row_offset).standard_normal((space.n, 2))
        U, images = space.backend.asarray(random, system.B.dtype), system.block(2)
        operator.apply(U, images)
        form, size = space.inner(U, images, 1)[0], space.norms(images).max()
        return bool(abs(form - form.conj().T).max() <= np.sqrt(system.eps) * size)
