"""The orthogonalizers that users hold, and the check of an ``orth`` argument."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._backends import backend_for
from .._orth.named import METHODS, SAFE_METHODS
from .._orth.protocol import Context, QrMethod, UsersQr
from .._orth.randomized import SketchedCholQR
from .._orth.sketch import Sketch
from .._space import Space
from .._space.reductions import Reductions
from .arrays import checked_array, working_dtype
from .values import checked_choice, checked_seed


class MultiSketch(Sketch):
    """A random matrix S of few rows that roughly keeps the lengths in any m-dimensional space.

    S depends only on the seed, m, the number of rows and whether a solve has had to strengthen
    it: not on the device, or on how rows are split over processes. The CountSketch is a hash of
    the row index and takes no memory. The Gaussian is drawn once and kept; the latest 128 MB of
    them, on the host or a GPU, also serve later sketches of the same seed.

    Parameters
    ----------
    rng : int or numpy.random.Generator
        The seed, or where to draw one.
    sizes : {"cheap", "paper"}
        The rows p₁ of the CountSketch and p₂ of the Gaussian. ``"cheap"`` has p₁ = 16m and
        p₂ = 3m + 16, and relies on rand_cholQR checking its result. A solver's basis need not be
        orthonormal to roundoff, and gets 8m and 2m + 16. ``"paper"`` has p₁ = ⌈8.24(m² + m)⌉ and
        p₂ = ⌈74.3 ln p₁⌉, for which Higgins, Szyld, Boman and Yamazaki (arXiv 2309.05868) prove
        their bounds.
    stages : {"both", "countsketch", "gaussian"}
        Which to apply. A stage that would not shrink its input is left out.

    Examples
    --------
    >>> from krylovqr import MultiSketch
    >>> MultiSketch(sizes="paper").rows(1_000_000, 10)
    (907, 506)
    >>> MultiSketch().rows(100, 10)
    (None, 46)
    """

    def __init__(self, rng: Any = 0, *, sizes: str = "cheap", stages: str = "both") -> None:
        super().__init__(
            checked_seed(rng),
            checked_choice(sizes, "sizes", ("cheap", "paper")),
            checked_choice(stages, "stages", ("both", "countsketch", "gaussian")),
        )

    def __repr__(self) -> str:
        return f"MultiSketch({self._seed}, sizes={self._sizes!r}, stages={self._stages!r})"

    def rows(self, n: int, m: int) -> tuple[int | None, int | None]:
        """p₁ and p₂ for an n×m panel, with None for a stage that is left out."""
        return self._rows(n, m, complete=True)


class RandCholQR(SketchedCholQR):
    """Cholesky QR preconditioned by a sketch: as cheap as cholQR2, as stable as Householder.

    It takes two reductions. The Cholesky factor shows how good the sketch was; after an unlucky
    one it tries a stronger sketch, and on exactly dependent columns it ends with Householder QR.

    Parameters
    ----------
    rng : int or numpy.random.Generator
        Seeds the default sketch.
    sketch : MultiSketch or str, optional
        A sketch, or the name of one of its options: ``"cheap"``, ``"paper"``, ``"countsketch"``
        or ``"gaussian"``.

    Attributes
    ----------
    sketch : MultiSketch
        Reused for every panel, restart and later solve.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> V = np.vander(np.linspace(0, 1, 5000), 20)  # κ ≈ 1e14
    >>> Q, R = krylovqr.qr(V, krylovqr.RandCholQR(rng=1, sketch="paper"))
    >>> np.allclose(Q.T @ Q, np.eye(20), rtol=0, atol=1e-14)
    True
    """

    def __init__(self, rng: Any = 0, sketch: MultiSketch | str | None = None) -> None:
        if isinstance(sketch, MultiSketch):
            self.sketch = sketch
        elif sketch in (None, "cheap", "paper"):
            self.sketch = MultiSketch(rng, sizes=sketch or "cheap")
        elif sketch in ("countsketch", "gaussian"):
            self.sketch = MultiSketch(rng, stages=sketch)
        else:
            raise ValueError(
                "sketch must be a MultiSketch, 'cheap', 'paper', 'countsketch' or 'gaussian', "
                f"not {sketch!r}"
            )

    def factor(self, V: Any, context: Context | None = None) -> tuple[Any, np.ndarray]:
        """Return Q and R, as `Orthogonalizer.factor` does. One process needs no ``context``."""
        V = checked_panel(V)
        if isinstance(context, Context):
            space = context._space
        elif context is None or context.n_global == len(V):
            space = Space.over(backend_for(V=V), Reductions(), [len(V)])
        else:
            raise TypeError("context must be the one that krylovqr passed to `factor`")
        return self._qr(space, V.astype(working_dtype(V.dtype), copy=False), overwrite=False)


def checked_orth(
    value: Any, rng: Any, name: str = "orth", choices: Collection[str] = SAFE_METHODS
) -> QrMethod:
    seed = checked_seed(rng)
    if isinstance(value, str):
        return METHODS[checked_choice(value, name, choices)](seed)
    if isinstance(value, type) or not callable(getattr(value, "factor", None)):
        raise TypeError(f"{name} must be a name or an object with a `factor` method, not {value!r}")
    built_in = getattr(value.factor, "__func__", None) is RandCholQR.factor
    return value if built_in and isinstance(value, RandCholQR) else UsersQr(value)


def checked_panel(V: Any) -> Any:
    V = checked_array(V, "V")
    if V.ndim != 2:
        raise ValueError(f"V must be 2-D, not of shape {V.shape}")
    return V
