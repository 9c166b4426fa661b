"""The orthogonalizers by name, each as a function of a seed."""

from collections.abc import Callable

from .cholesky import CholQR, CholQR2, ShiftedCholQR3
from .householder import Householder
from .protocol import QrMethod
from .randomized import Cheapest, RandQR, SketchedCholQR
from .sketch import Sketch

METHODS: dict[str, Callable[[int], QrMethod]] = {
    "rand_cholqr": lambda seed: SketchedCholQR(Sketch(seed)),
    "cholqr2": lambda seed: CholQR2(),
    "scholqr3": lambda seed: ShiftedCholQR3(),
    "hhqr": lambda seed: Householder(),
    "auto": Cheapest,
    "cholqr": lambda seed: CholQR(),
    "rand_qr": RandQR,
}
#: Those that return an orthonormal Q or nothing, and so may serve a solver.
SAFE_METHODS = ("rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto")
