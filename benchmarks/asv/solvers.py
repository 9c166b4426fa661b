"""Whole solves, by orthogonalizer.

``s``, ``block_size`` and ``keep`` are pinned. Left to choose, a solver would hand each
orthogonalizer only the panels that it can bear, and the graphs would be alike.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

import krylovqr

from .common import (
    DEVICES,
    ORTHOGONALIZERS,
    TINY,
    WITH_BASELINE,
    attributes,
    placed,
    require,
    wait_for,
)

GRID = (8, 8, 8) if TINY else (48, 48, 48)
#: `spsolve` would take minutes on the other.
PLANE_GRID = (20, 20) if TINY else (500, 500)
RTOL = 1e-8


class _Solve:
    """What is measured of every solver. SciPy, the baseline, loops over the columns."""

    params = (ORTHOGONALIZERS, DEVICES)
    param_names = ("orth", "device")
    timeout = 300

    columns: int
    matrix: Callable[[tuple[int, ...]], Any]
    ours: Callable[..., krylovqr.Result]
    scipys: Callable[..., tuple[np.ndarray, int]]

    def setup(self, orth: str, device: str) -> None:
        require(device, orth)
        A = self.matrix(GRID)
        B = np.random.default_rng(0).standard_normal((A.shape[0], self.columns))
        self.A, self.B = placed(A, device), placed(B, device)

    def solve(self, orth: Any, **options: Any) -> krylovqr.Result:
        result = self.ours(self.A, self.B, rtol=RTOL, orth=orth, **options)
        assert result.converged, result.message
        return result

    def steps(self, orth: str) -> int:
        """Solve, and count the steps of the slowest column."""
        if orth == "scipy":
            return max(self.scipy_steps(b) for b in self.B.T.copy())
        return self.solve(orth).iterations

    def scipy_steps(self, b: np.ndarray) -> int:
        calls = []
        _, info = self.scipys(self.A, b, rtol=RTOL, callback=lambda _: calls.append(1))
        assert info == 0
        return len(calls)

    @attributes(params=(WITH_BASELINE, DEVICES), rounds=1, number=1, repeat=(3, 7, 1.0))
    def time_solve(self, orth: str, device: str) -> None:
        self.steps(orth)
        wait_for(device)

    @attributes(params=(WITH_BASELINE, DEVICES))
    def peakmem_solve(self, orth: str, device: str) -> None:
        self.steps(orth)

    @attributes(params=(WITH_BASELINE, DEVICES), unit="steps")
    def track_steps(self, orth: str, device: str) -> int:
        return self.steps(orth)

    @attributes(unit="fallbacks")
    def track_fallbacks(self, orth: str, device: str) -> int:
        return self.solve(orth).stats.fallbacks


class _Gmres(_Solve):
    """Convection-diffusion. Unlike CG, GMRES keeps a basis whose orthogonality can be measured."""

    columns, restart, s, basis = 1, 30, 10, "newton"
    solver = staticmethod(krylovqr.sstep_gmres)

    def matrix(self, grid: tuple[int, ...]) -> Any:
        return krylovqr.gallery.convection_diffusion(grid, (0.3, 0.2, 0.1)[: len(grid)])

    def ours(self, A: Any, B: Any, **options: Any) -> krylovqr.Result:
        pinned = {"restart": self.restart, "keep": 0, "s": self.s, "basis": self.basis}
        return self.solver(A, B, block_size=self.columns, **pinned, **options)

    def scipys(self, A: Any, b: np.ndarray, **options: Any) -> tuple[np.ndarray, int]:
        return scipy.sparse.linalg.gmres(
            A, b, restart=self.restart, callback_type="pr_norm", **options
        )

    @attributes(unit="‖I − QᴴQ‖₂")
    def track_orthogonality_loss(self, orth: str, device: str) -> float:
        return self.solve(orth, measure_orthogonality=True).stats.orthogonality_loss


class BlockGmres(_Gmres):
    columns, s = 4, 5
    solver = staticmethod(krylovqr.block_gmres)


class SstepGmres(_Gmres):
    pass


class IllConditionedBasis(_Gmres):
    """Powers of A, whose condition number passes 1e8: the limit of cholqr2."""

    restart, s, basis = 60, 16, "monomial"

    @attributes(unit="steps per panel")
    def track_final_s(self, orth: str, device: str) -> int:
        """Less than the pinned s if the orthogonalizer could not bear it."""
        return self.solve(orth).stats.s

    @attributes(params=(["hhqr"], ["cpu"]), unit="κ")
    def track_panel_condition(self, orth: str, device: str) -> float:
        """The worst panel's, so that it shows if this system ever stops being hard."""
        recorder = _ConditionRecorder(orth)
        self.solve(recorder)
        return recorder.worst


class BlockCg(_Solve):
    columns = 8
    scipys = staticmethod(scipy.sparse.linalg.cg)

    def matrix(self, grid: tuple[int, ...]) -> Any:
        return krylovqr.gallery.poisson(grid)

    def ours(self, A: Any, B: Any, **options: Any) -> krylovqr.Result:
        return krylovqr.block_cg(A, B, block_size=self.columns, **options)


class Solve:
    """`krylovqr.solve` with its defaults, set-up included, beside the call that it replaces."""

    params = (["poisson", "convection"], ["krylovqr", "spsolve"], DEVICES)
    param_names = ("problem", "solver", "device")
    rounds, number, repeat, timeout = 1, 1, (2, 7, 1.0), 120

    def setup(self, problem: str, solver: str, device: str) -> None:
        require(device, "scipy" if solver == "spsolve" else solver)
        A = (BlockCg() if problem == "poisson" else BlockGmres()).matrix(PLANE_GRID)
        B = np.random.default_rng(0).standard_normal((A.shape[0], 4))
        self.A, self.B = placed(A, device), placed(B, device)

    def time_solve(self, problem: str, solver: str, device: str) -> None:
        (scipy.sparse.linalg.spsolve if solver == "spsolve" else krylovqr.solve)(self.A, self.B)
        wait_for(device)


class _ConditionRecorder:
    """An orthogonalizer that notes its panels' condition numbers, with columns scaled to 1."""

    def __init__(self, method: str) -> None:
        self.method, self.worst = method, 1.0

    def factor(self, V: np.ndarray, context: krylovqr.Context) -> tuple[np.ndarray, np.ndarray]:
        Q, R = krylovqr.qr(V, self.method)
        self.worst = max(self.worst, float(np.linalg.cond(R / np.linalg.norm(R, axis=0))))
        return Q, R
