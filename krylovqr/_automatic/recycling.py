"""First guesses from earlier solutions, by projection (Fischer, 1998).

Each column keeps the corrections D that its solves have found, and their images A·D. The guess for
a new b is the D·c with the least residual. A correction's image is the residual of such a guess,
and so is orthogonal to the earlier images: the normal equations are well conditioned.
"""

import numpy as np

from .._backends import Small, Tall
from .._solvers.system import System
from .._space import divisors
from .._space.small import adjoint

#: At most so many corrections are kept, with their images, in at most this share of the memory.
MOST, MEMORY_SHARE = 24, 0.1
#: When those are full, they make way for the span of this share as many of the latest solutions.
RETAINED = 2 / 3
#: A guess that leaves more than this share of b was useless.
USELESS = 0.5
#: After so many useless guesses in a row, recycling rests for twice as many solves each time.
PATIENCE = 3
#: Images are dependent, for the normal equations, beyond this many roundoffs.
DEPENDENT = 100


class Recycler:
    """For blocks of one shape, dtype and backend."""

    def __init__(self, system: System) -> None:
        self.kind = self.kind_of(system)
        space, (n, k), dtype = system.space, system.B.shape, system.B.dtype
        room = MEMORY_SHARE * space.backend.memory() / max(2 * system.B.nbytes, 1)
        self.capacity = int(min(MOST, *space.reductions.gather(room)))
        self.D, self.images = (space.backend.empty((0, n, k), dtype) for _ in range(2))
        wide = np.promote_types(dtype, float)
        self.gram = np.zeros((k, 0, 0), wide)  # of the images
        self.solutions = np.zeros((k, 0, 0), wide)  # the latest, as columns of coordinates in D
        self.coordinates: Small | None = None  # of the guess that awaits its solution
        self.is_stale = False  # whether the images are those of an earlier A
        self.failures, self.rest = 0, 0

    @staticmethod
    def kind_of(system: System) -> tuple:
        return system.B.shape, system.B.dtype, system.space.backend

    def for_another_A(self) -> "Recycler":
        self.is_stale = True
        return self

    @property
    def size(self) -> int:
        return self.gram.shape[1]

    def guess(self, system: System) -> Tall | None:
        space, k, m = system.space, system.B.shape[1], self.size
        self.coordinates = None
        if self.rest or self.capacity < 2:
            self.rest = max(self.rest - 1, 0)
            return None
        self.coordinates = np.zeros((k, m, 1), self.gram.dtype)
        if not m:
            return None
        if self.is_stale:
            for correction, image in zip(self.D[:m], self.images[:m], strict=True):
                system.A.apply(correction, image)
            self.gram, self.is_stale = space.inner(self.images[:m], self.images[:m], k), False
        along = space.inner(self.images[:m], system.B, k)
        c = np.linalg.pinv(self.gram, rtol=DEPENDENT * system.eps, hermitian=True) @ along
        explained = (adjoint(along) @ c).real.ravel()
        self._judge(bool((explained > (1 - USELESS**2) * system.b_norms**2).any()))
        if not np.isfinite(c).all():
            return None
        self.coordinates, x0 = c, system.block(k)
        space.backend.combine(self.D[:m], c, x0)
        return x0

    def learn(self, system: System, guess: Tall | None, X: Tall) -> None:
        """From the solution that followed the last `guess`."""
        if self.coordinates is None:
            return
        space, k, m = system.space, X.shape[1], self.size
        if m == len(self.D):
            self._grow(system)
        correction, image = self.D[m], self.images[m]
        space.backend.add(correction, [(1, X)] if guess is None else [(1, X), (-1, guess)])
        system.A.apply(correction, image)
        scales = divisors(space.norms(image), X.dtype)
        for block in correction, image:
            space.normalize(block, scales / 2, block)
        column = space.inner(self.images[: m + 1], image, k)
        self.gram = np.block([[self.gram, column[:, :m]], [adjoint(column)]])
        latest = np.concatenate([self.coordinates, scales.reshape(k, 1, 1)], axis=1)
        earlier = np.pad(self.solutions, ((0, 0), (0, 1), (0, 0)))
        self.solutions = np.concatenate([earlier, latest], axis=2)
        if self.size == self.capacity:
            self._compress(system)

    def _grow(self, system: System) -> None:
        """Doubling, so that the copies cost no more than the corrections did."""
        backend, m = system.space.backend, self.size
        for name in "D", "images":  # one at a time, to bound the memory
            old = getattr(self, name)
            new = backend.empty((min(max(2 * m, 1), self.capacity), *old.shape[1:]), old.dtype)
            for block, place in zip(old, new, strict=False):
                backend.copy(block, place)
            setattr(self, name, new)

    def _judge(self, is_useful: bool) -> None:
        self.failures = 0 if is_useful else self.failures + 1
        if self.failures >= PATIENCE:
            self.rest = 2 ** (self.failures - PATIENCE + 1)

    def _compress(self, system: System) -> None:
        """The images are nearly orthonormal, and so stay under an orthonormal change of basis."""
        m, kept = self.size, int(RETAINED * self.capacity)
        Q, self.solutions = np.linalg.qr(self.solutions[:, :, -kept:])
        for panel in self.D, self.images:
            system.space.backend.combine(panel[:m], Q, panel[:kept])
        self.gram = adjoint(Q) @ self.gram @ Q


def better_guess(system: System, guess: Tall | None) -> Tall | None:
    """That one, unless the user's x0 is better in some column."""
    if guess is None or system.x0 is None:
        return system.x0 if guess is None else guess
    residual, norms = system.block(len(system.targets)), []
    for x in guess, system.x0:
        system.A.apply(x, residual, -1, [(1, system.B)])
        norms.append(system.space.norms(residual))
    return guess if (norms[0] <= norms[1]).all() else system.x0
