"""What `solve` and `Solver` both are: a matrix with its strategy, which takes right-hand sides."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends import explains_gpu_memory
from .._backends.threads import serial_blas
from .._operators import is_sparse
from .._operators.foreign import like, native
from .._solvers.arguments import Arguments, checked_system
from .._solvers.system import System
from ..preconditioners._input import MatrixInput
from .batches import in_batches
from .campaign import Campaign, Ending
from .choosing import chosen_plans, needs_probe
from .matrix import Matrix, adjoint_of, better_order
from .options import Options, default_tolerances
from .plan import Plan
from .recycling import Recycler, better_guess
from .strategy import SetUp, Strategy


class Inverse:
    def __init__(self, matrix: Matrix, options: Options) -> None:
        self.matrix, self.options = matrix, options
        self.strategy = None if needs_probe(matrix, options) else self._strategy(None)
        self.recycler: Recycler | None = None
        self.recycling = threading.Lock()

    @classmethod
    @explains_gpu_memory
    def of(cls, A: Any, options: Options, copies: bool) -> "Inverse":
        source = MatrixInput(native(A, "A"), options.comm)
        options = options.checked(source)
        may_renumber = options.given_M is None and options.device != "cuda"
        order = better_order(source) if may_renumber else None
        return cls(Matrix.of(source, order, copies), options)

    @property
    def plan(self) -> Plan | None:
        kept = self.strategy and self.strategy.kept
        return kept.plan if kept else None

    @explains_gpu_memory
    def set_up(self, columns: int = 1) -> None:
        """Ahead of the first solve, as far as that is possible."""
        if self.strategy and self.options.given_M is None:
            self.strategy.kept = Campaign(self.matrix, self.strategy, self.options).next_set_up(
                columns
            )

    @explains_gpu_memory
    def solve(self, B: Any, x0: Any = None, recycles: bool = False) -> Ending:
        options, matrix = self.options, self.matrix
        given = Arguments(
            *(matrix.operand, native(B, "B"), native(x0, "x0"), options.given_M),
            *(options.rtol or 0, options.atol, options.maxiter, options.orth or "auto"),
            *("auto", options.rng, options.device, options.comm),
        )
        checked = checked_system(given, lambda: (options.method, options.rtol))
        if options.rtol is None:
            targets = default_tolerances(checked.B.dtype).rtol * checked.b_norms
            checked.targets = np.fmax(targets, checked.targets)
        system = matrix.renumbered(checked)
        strategy = self.strategy = self.strategy or self._strategy(system)

        def run(system: System) -> Ending:
            return in_batches(system, lambda part: Campaign(matrix, strategy, options).run(part))

        is_direct = strategy.kept and strategy.kept.plan.is_direct and not strategy.kept.is_stale
        if recycles and not is_direct and system.B.shape[1] and self.recycling.acquire(False):
            try:
                ending = self._recycled(system, run)
            finally:
                self.recycling.release()
        else:
            ending = run(system)
        X = like(checked.deliver(matrix.outward(ending.result.x)), B)
        return ending._replace(result=replace(ending.result, x=X))

    @explains_gpu_memory
    def updated(self, A: Any) -> "Inverse":
        """Set up for another matrix, with what still serves: the numbering, M, the solutions."""
        source, old = MatrixInput(native(A, "A"), self.options.comm), self.matrix
        if any(source.reductions.gather(source.shape != old.source.shape)):
            raise ValueError(f"A must keep the shape {old.source.shape}, not {source.shape}")
        if source.location != old.source.location or is_sparse(source.A) != is_sparse(old.source.A):
            new = Inverse.of(A, self.options, copies=True)
            new.set_up()
            return new
        new = Inverse(Matrix.of(source, old.order, copies=True), self.options)
        before, now, kept = old.survey, new.matrix.survey, self.strategy and self.strategy.kept
        if before and now and now.resembles(before) and kept and new.strategy:
            new.strategy.inherit(kept, before)
        new.set_up()  # if that fails, this one must be as it was
        with self.recycling:
            new.recycler, self.recycler = self.recycler and self.recycler.for_another_A(), None
        return new

    @functools.cached_property
    def adjoint(self) -> "Inverse":
        """That of Aᴴ, which starts out with the adjoint of this one's M."""
        options, M = self.options, self.options.given_M
        if M is not None:
            options = replace(options, M=adjoint_of(M, "M"))
        other = Inverse(self.matrix.adjoint(), options)
        kept = self.strategy and self.strategy.kept
        if kept and kept.M is not None and other.strategy and M is None:
            plan = replace(kept.plan, build=lambda: kept.M.H)
            other.strategy.kept = SetUp(plan, kept.M.H, kept.is_stale, kept.work)
        return other

    def _strategy(self, system: System | None) -> Strategy:
        matrix, options = self.matrix, self.options
        on_gpu = "cuda" in (options.device, matrix.source.location)
        plans = chosen_plans(matrix, options, on_gpu, system)
        return Strategy(plans, matrix.survey if options.chooses_M else None, on_gpu)

    def _recycled(self, system: System, run: Callable[[System], Ending]) -> Ending:
        reductions = system.space.reductions
        with reductions.together(), serial_blas, np.errstate(all="ignore"):
            if self.recycler is None or self.recycler.kind != Recycler.kind_of(system):
                self.recycler = Recycler(system)
            guess = self.recycler.guess(system)
            x0 = better_guess(system, guess)
        ending = run(replace(system, x0=x0))
        if not ending.failure:
            with reductions.together(), serial_blas, np.errstate(all="ignore"):
                self.recycler.learn(system, guess, ending.result.x)
        return ending
