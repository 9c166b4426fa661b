"""What `solve` and `Solver` both are: a matrix with its strategy, which takes right-hand sides."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backends.host_sparse import places_in
from .._backends.threads import serial_blas
from .._matrix import Matrix
from .._matrix.numbering import permuted_rows
from .._operators import LinearMap
from .._solvers.system import System
from .agenda import Agenda
from .batches import in_batches
from .candidates import needs_probe, plan_around_M
from .fallback import Ending, follow_plans
from .options import Options
from .plan import Plan
from .recycling import Recycler, better_guess
from .strategy import Strategy


class Inverse:
    """Row i of ``A`` is the user's row ``order[i]``, if there is an order."""

    def __init__(self, A: LinearMap, options: Options, order: np.ndarray | None) -> None:
        self.A, self.options, self.order = A, options, order
        self.strategy = None if needs_probe(A, options) else self._strategy(None)
        #: A solve takes the recycler out, and puts it back when it is whole again. So neither
        #: another thread nor an interrupt can leave a half-made one here.
        self.idle: dict[str, Recycler] = {}
        self.columns = 1  # of the latest solve

    @classmethod
    def of(cls, A: LinearMap, options: Options) -> "Inverse":
        """From the user's numbering."""
        may_renumber = options.given_M is None and options.M != "lu" and options.device != "cuda"
        if may_renumber and isinstance(A, Matrix) and A.misses_cache:
            nodes, order = A.numbering
            if order is not None:
                return cls(A.renumbered(order, node_size=nodes), options, order)
        return cls(A, options, None)

    @property
    def plan(self) -> Plan | None:
        kept = self.strategy and self.strategy.kept
        return kept.plan if kept else None

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The order that undoes ``order``."""
        assert self.order is not None
        return places_in(self.order, len(self.order))

    def set_up(self, columns: int = 1) -> None:
        """Ahead of the first solve, as far as that is possible."""
        if self.strategy and self.options.given_M is None:
            self.strategy.kept = Agenda(self.strategy, columns).next_set_up()

    def solve(self, system: System, recycles: bool = False) -> Ending:
        """For a system on ``A`` whose B and x0 are in the user's numbering, as X will be."""
        deliver, B, x0 = system.deliver, system.B, system.x0
        self.columns = B.shape[1]
        if self.order is not None:
            B = permuted_rows(B, self.order)
            x0 = None if x0 is None else permuted_rows(x0, self.order)
        system = replace(system, B=B, x0=x0, deliver=lambda X: X)
        strategy = self.strategy = self.strategy or self._strategy(system)

        def run(system: System) -> Ending:
            return in_batches(system, lambda s: follow_plans(strategy, s, self.options))

        is_direct = self.plan and self.plan.is_direct and not self.plan.is_stale
        is_recycled = recycles and not is_direct and B.shape[1]
        ending = self._recycled(system, run) if is_recycled else run(system)
        X = ending.result.x if self.order is None else permuted_rows(ending.result.x, self.places)
        return ending._replace(result=replace(ending.result, x=deliver(X)))

    def updated(self, A: LinearMap) -> "Inverse":
        """Set up for another matrix, with what still serves: the numbering, M, the solutions."""
        old = self.A
        if _storage(A) != _storage(old):
            new = Inverse.of(A, self.options)
            new.set_up()
            return new
        if self.order is not None and isinstance(A, Matrix) and isinstance(old, Matrix):
            A = A.renumbered(self.order, node_size=old.node_size)
        new = Inverse(A, self.options, self.order)
        if self.strategy and new.strategy:
            new.strategy.inherit(self.strategy)
        new.set_up(self.columns)  # if that fails, this one must be as it was
        if recycler := self.idle.pop("recycler", None):
            new.idle["recycler"] = recycler.for_another_A()
        return new

    @functools.cached_property
    def adjoint(self) -> "Inverse":
        """That of Aᴴ, which starts out with the adjoint of this one's M."""
        options, M = self.options, self.options.given_M
        options = options if M is None else replace(options, M=M.adjoint())
        other = Inverse(self.A.adjoint(), options, self.order)
        kept = self.strategy and self.strategy.kept
        if kept and kept.M is not None and other.strategy and M is None:
            other.strategy.kept = replace(kept, M=kept.M.adjoint(), lost=0)
        return other

    def _strategy(self, system: System | None) -> Strategy:
        A, options = self.A, self.options
        if options.near_null is not None and self.order is not None:
            options = replace(options, near_null=options.near_null[self.order])
        has_choice = options.M in (None, "lu") and isinstance(A, Matrix) and A.global_rows
        return Strategy(A, options, None if has_choice else plan_around_M(A, options, system))

    def _recycled(self, system: System, run: Callable[[System], Ending]) -> Ending:
        reductions, recycler = system.space.reductions, self.idle.pop("recycler", None)
        with reductions.together(), serial_blas, np.errstate(all="ignore"):
            is_fit = recycler is not None and recycler.kind == Recycler.kind_of(system)
            if not all(reductions.gather(is_fit)) or recycler is None:
                recycler = Recycler(system)
            guess = recycler.guess(system)
            x0 = better_guess(system, guess)
        ending = run(replace(system, x0=x0))
        if not ending.failure:
            with reductions.together(), serial_blas, np.errstate(all="ignore"):
                recycler.learn(system, guess, ending.result.x)
        self.idle["recycler"] = recycler
        return ending


def _storage(A: LinearMap) -> tuple:
    return type(A), A.location, getattr(A, "is_sparse", False)
