"""Which Ritz pairs have converged.

For ‖x‖ = 1 in M, an eigenvalue lies within ‖A·x − θ·M·x‖ in M⁻¹ of θ. The pencil is balanced, so
the Euclidean norm can stand in for that one, and a typical row of A has a size of about 1.
"""

import numpy as np

from .lobpcg import STEPS_BETWEEN_MEASUREMENTS, Lobpcg

#: A residual within so many times the rounding error of A·x cannot be relied on to fall.
ROUNDOFFS = 10
#: A balanced A has at most about this norm, unless some rows are far larger than the others.
USUAL_NORM = 10
#: The first unwanted Ritz vector may have this much of an eigenvector that should be among the k.
GUARD = 0.03


class Convergence:
    """For the k lowest pairs of one run."""

    def __init__(self, run: Lobpcg, k: int, rtol: float) -> None:
        self.run, self.k, self.rtol = run, k, rtol
        self.noise = np.full(len(run.values), np.inf)  # the rounding error of each A·x

    def targets(self) -> np.ndarray:
        """The residual norms at which the k pairs, and the next if there is one, are done.

        Small residuals show that the k are eigenpairs, but not that they are the lowest. A missing
        one would draw the next Ritz vector to itself, so that must have come to rest too.
        """
        values = self.run.values[: self.k + 1]
        targets = np.full(len(values), self.rtol * abs(values[: self.k]).max())
        targets[self.k :] = np.maximum(targets[0], GUARD * (values[-1] - values[self.k - 1]))
        return targets

    def tie(self) -> float:
        """A difference between Ritz values that does not matter, or is the projection's noise."""
        share = max(self.rtol / 100, ROUNDOFFS * self.run.pencil.eps)
        noise = ROUNDOFFS * np.finfo(float).eps * self._projected_norm()
        return float(share * abs(self.run.values[: self.k]).max() + ROUNDOFFS * noise)

    def open(self, falls: np.ndarray, is_stagnant: bool) -> np.ndarray:
        """The pairs that need more steps, given how far the last one lowered each Ritz value."""
        run, targets = self.run, self.targets()
        # A value that still falls by more shows that the stand-in for M⁻¹ has misled.
        pairs = np.flatnonzero(~(np.maximum(run.norms, falls)[: len(targets)] <= targets))
        # Among more copies of an eigenvalue than the block holds, a projection may fail to prefer
        # the better ones: errors below √eps do not show in the Ritz values.
        is_blind = is_stagnant and self._overflows()
        roundoffs = run.pencil.eps**-0.5 if is_blind else ROUNDOFFS
        may_be_noise = (run.norms[pairs] <= 100 * roundoffs * self.noise[pairs]).any()
        if len(pairs) and (may_be_noise or run.steps % STEPS_BETWEEN_MEASUREMENTS == 0):
            self._measure_noise(np.unique(pairs // run.width))
        # Noise in a residual hides errors in smooth modes, which still show in the Ritz value.
        is_settled = falls[pairs] <= np.maximum(targets[pairs], self.noise[pairs]) / 100
        return pairs[~(is_settled & (run.norms[pairs] <= roundoffs * self.noise[pairs]))]

    def _overflows(self) -> bool:
        """Whether the k-th value and all beyond it are the same, to rounding."""
        values, noise = self.run.values, self.noise[self.noise < np.inf].max(initial=0)
        return bool(values[-1] - values[self.k - 1] <= ROUNDOFFS * noise + self.tie())

    def _projected_norm(self) -> float:
        """The projected problem errs in proportion to this. What penalties add is not excused."""
        return min(self.run.projected_norm, USUAL_NORM)

    def _measure_noise(self, blocks: np.ndarray) -> None:
        """Random signs undo the cancellation in A·x, and leave the size of its terms."""
        run, space, product = self.run, self.run.space, self.run.S[-1]
        shared = self._projected_norm() + abs(run.values).max()
        for j in blocks.tolist():
            run.pencil.A.apply(space.with_random_signs(run.X[j]), product)
            self.noise.reshape(-1, run.width)[j] = run.pencil.eps * (space.norms(product) + shared)
