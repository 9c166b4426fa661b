"""CG in the bilinear form xᵀy, for A = Aᵀ and M = Mᵀ (COCG; van der Vorst and Melissen, 1990).

It minimizes nothing, so its residuals are erratic and it may break down. But a step costs what
CG's does, where GMRES's needs a basis. Each column has a space of its own.
"""

import numpy as np

from ..._backends import Tall
from ..._backends.queue import DeviceSmall
from ..._operators import Operator
from ..result import Status
from .algorithm import Coefficients, ConjugateGradients


class ConjugateOrthogonalGradients(ConjugateGradients):
    breakdown = Status.STALLED
    is_hermitian = False

    def apply_inner(self, A: Operator, X: Tall, out: Tall) -> DeviceSmall:
        A.apply(X, out)
        return self._form(X, out)

    def precondition(self, V: Tall, G: DeviceSmall, scratch: Tall) -> tuple[Tall, DeviceSmall]:
        if self.M is None:
            return V, self._form(V, V)
        return scratch, self.apply_inner(self.M, V, scratch)

    def first_preconditioning(self, V: Tall, G: DeviceSmall, out: Tall) -> DeviceSmall:
        Z, rho = self.precondition(V, G, out)
        self.space.backend.copy(Z, out)
        return rho

    def definite_forms(self, last: Coefficients) -> tuple[DeviceSmall, ...]:
        return ()

    def _form(self, U: Tall, V: Tall) -> DeviceSmall:
        """uᵀv for each column, from the inner products of their real and imaginary parts."""
        k, real = U.shape[1], np.finfo(U.dtype).dtype
        parts = np.array([1, 1j]) if U.dtype.kind == "c" else np.ones(1)
        sums = self.space.inner(U.view(real), V.view(real), k)
        return self.queue.put((sums @ parts @ parts).reshape(k, 1, 1))
