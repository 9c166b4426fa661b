"""Model problems on grids of unit spacing, and tall panels of a given condition number."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..io._limits import require_size


def poisson(shape: int | Sequence[int]) -> sparse.csr_array:
    """The Laplacian −Δu by finite differences, with u = 0 on the boundary.

    Parameters
    ----------
    shape : int or sequence of int
        Interior grid points along each axis. The first axis varies fastest.

    Returns
    -------
    scipy.sparse.csr_array
        Symmetric positive definite, with the stencil ``[-1, 2, -1]`` along each axis.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.poisson((2, 2)).toarray()
    array([[ 4., -1., -1.,  0.],
           [-1.,  4.,  0., -1.],
           [-1.,  0.,  4., -1.],
           [ 0., -1., -1.,  4.]])
    """
    return convection_diffusion(shape, 0.0)


def convection_diffusion(
    shape: int | Sequence[int], peclet: float | Sequence[float] = 0.5
) -> sparse.csr_array:
    """The operator −εΔu + v·∇u by central differences, with u = 0 on the boundary.

    Parameters
    ----------
    shape : int or sequence of int
        Interior grid points along each axis. The first axis varies fastest.
    peclet : float or sequence of float
        The cell Péclet number p = vh / 2ε of each axis, or one for all. Beyond ``|p| = 1`` the
        eigenvalues are complex.

    Returns
    -------
    scipy.sparse.csr_array
        Unsymmetric, with the stencil ``[-1 - p, 2, -1 + p]`` along each axis.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.convection_diffusion(3, peclet=0.5).toarray()
    array([[ 2. , -0.5,  0. ],
           [-1.5,  2. , -0.5],
           [ 0. , -1.5,  2. ]])
    """
    sizes = _grid(shape)
    winds = np.asarray(peclet, float)
    if winds.shape not in ((), (len(sizes),)) or not np.isfinite(winds).all():
        raise ValueError(f"peclet must be one finite number, or {len(sizes)}, not {peclet!r}")
    axes = zip(sizes, np.broadcast_to(winds, len(sizes)), strict=True)
    return _sum_over_axes([_tridiagonal(n, -1 - p, 2, -1 + p) for n, p in axes])


def helmholtz(
    shape: int | Sequence[int], points_per_wavelength: float = 10.0, damping: float = 0.0
) -> sparse.csr_array:
    """The operator −Δu − (1 + iα)k²u by finite differences, with an absorbing boundary.

    Waves leave through the boundary by Sommerfeld's condition ∂u/∂n = iku, to first order.

    Parameters
    ----------
    shape : int or sequence of int
        Grid points along each axis. The first axis varies fastest.
    points_per_wavelength : float
        Sets the wavenumber: kh = 2π / `points_per_wavelength`.
    damping : float
        The absorption α ≥ 0 of the medium. More of it makes the system easier.

    Returns
    -------
    scipy.sparse.csr_array
        Complex symmetric, not Hermitian, and indefinite on a grid that spans a wavelength.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> A = gallery.helmholtz((20, 20))
    >>> A.shape, A.dtype.name, (A != A.T).nnz
    ((400, 400), 'complex128', 0)
    """
    sizes = _grid(shape)
    if not 0 < points_per_wavelength < math.inf:
        raise ValueError(f"points_per_wavelength must be positive, not {points_per_wavelength}")
    if not 0 <= damping < math.inf:
        raise ValueError(f"damping must be zero or positive, not {damping}")
    k = 2 * math.pi / points_per_wavelength

    def axis(n: int) -> sparse.csr_array:
        diagonal = np.full(n, 2, complex)
        for end in (0, -1):
            diagonal[end] -= 1 + 1j * k  # the point outside is (1 + ikh) times its neighbour
        return _tridiagonal(n, -1, 0, -1) + sparse.diags_array(diagonal)

    laplacian = _sum_over_axes([axis(n) for n in sizes])
    mass = np.full(laplacian.shape[0], (1 + 1j * damping) * k**2)
    return laplacian - sparse.diags_array(mass)


def elasticity(shape: Sequence[int], poisson_ratio: float = 0.3) -> sparse.csr_array:
    """Linear elasticity by bilinear or trilinear elements, on a box clamped on every side.

    Parameters
    ----------
    shape : sequence of int
        Interior nodes along each of two (plane strain) or three axes. The displacements of a node
        are adjacent unknowns, and then the first axis varies fastest.
    poisson_ratio : float
        Between −1 and 1/2. The system gets harder towards 1/2. Young's modulus is 1.

    Returns
    -------
    scipy.sparse.csr_array
        The stiffness matrix, symmetric positive definite.

    Examples
    --------
    >>> from krylovqr import gallery
    >>> gallery.elasticity((4, 4, 4)).shape
    (192, 192)
    """
    sizes = _grid(shape, entries_per_node=153 if np.size(shape) == 3 else 26)
    d, nu = len(sizes), poisson_ratio
    if d not in (2, 3):
        raise ValueError(f"shape must have two or three axes, not {shape!r}")
    if not -1 < nu < 0.5:
        raise ValueError(f"poisson_ratio must lie strictly between -1 and 0.5, not {nu}")
    lam, mu = nu / ((1 + nu) * (1 - 2 * nu)), 1 / (2 + 2 * nu)  # Lamé's parameters

    # a(u, v) = ∫ λ div u div v + 2μ ε(u):ε(v), which a clamped boundary turns into
    #           ∫ (λ + μ) div u div v + μ ∇u:∇v.
    terms: list[Any] = []
    for i, j in product(range(d), repeat=2):
        components = mu * (i == j) * np.eye(d)
        components[i, j] += lam + mu
        terms.append(sparse.kron(_gradient_products(sizes, i, j), components, format="coo"))
    A = sparse.csr_array(sum(terms[1:], start=terms[0]))
    A.eliminate_zeros()
    return A


def panel(
    n: int,
    m: int,
    condition: float = 1.0,
    dtype: DTypeLike = np.float64,
    rng: int | np.random.Generator | None = 0,
) -> np.ndarray:
    """A random tall matrix of a given condition number, to try an orthogonalizer on.

    Parameters
    ----------
    n, m : int
        Rows and columns, with ``n >= m``.
    condition : float
        The singular values fall geometrically from 1 to ``1 / condition``. Rounding to `dtype`
        blurs those below its precision.
    dtype : data-type
        float32, float64, complex64 or complex128.
    rng : int or numpy.random.Generator
        Draws the singular vectors.

    Returns
    -------
    numpy.ndarray
        U Σ Wᴴ, of shape ``(n, m)``, in C order.

    Examples
    --------
    >>> import numpy as np
    >>> from krylovqr import gallery
    >>> V = gallery.panel(1000, 10, condition=1e8)
    >>> print(f"{np.linalg.cond(V):.1e}")
    1.0e+08
    """
    dtype = np.dtype(dtype)
    if dtype.char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {dtype}")
    if not n >= m >= 1:
        raise ValueError(f"a panel needs n >= m >= 1, not n = {n} and m = {m}")
    if not 1 <= condition < math.inf:
        raise ValueError(f"condition must be finite and at least 1, not {condition}")
    generator = np.random.default_rng(rng)

    def orthonormal(rows: int) -> np.ndarray:
        if dtype.kind == "c":
            return np.linalg.qr(generator.standard_normal((rows, 2 * m)).view(complex))[0]
        return np.linalg.qr(generator.standard_normal((rows, m)))[0]

    U, W = orthonormal(n), orthonormal(m)
    sigma = np.geomspace(1, 1 / condition, m)
    return (U @ (sigma[:, None] * W.conj().T)).astype(dtype, copy=False)


def _grid(shape: Any, entries_per_node: int | None = None) -> list[int]:
    """The checked sizes of a grid whose matrix fits in memory."""
    sizes = list(shape) if np.iterable(shape) else [shape]
    if not sizes or not all(isinstance(n, int | np.integer) and n >= 1 for n in sizes):
        raise ValueError(f"shape must hold positive integers, not {shape!r}")
    sizes = [int(n) for n in sizes]
    nodes = math.prod(sizes)
    require_size((nodes, nodes), nodes * (entries_per_node or 2 * len(sizes) + 1))
    return sizes


def _tridiagonal(n: int, below: float, on: float, above: float) -> sparse.csr_array:
    bands = np.outer([below, on, above], np.ones(n))
    return sparse.dia_array((bands, np.arange(-1, 2)), shape=(n, n)).tocsr()


def _sum_over_axes(axes: list[sparse.csr_array]) -> sparse.csr_array:
    """The operator that applies each matrix along its own axis, and adds the results."""
    return sparse.csr_array(reduce(sparse.kronsum, axes))


def _gradient_products(sizes: list[int], i: int, j: int) -> Any:
    """∫ ∂ᵢφ ∂ⱼψ for all pairs of basis functions: a product of integrals along each axis."""
    integrals = {  # of hat functions, by which of φ and ψ is differentiated
        (False, False): (1 / 6, 2 / 3, 1 / 6),
        (True, False): (1 / 2, 0, -1 / 2),
        (False, True): (-1 / 2, 0, 1 / 2),
        (True, True): (-1, 2, -1),
    }
    factors = [_tridiagonal(n, *integrals[axis == i, axis == j]) for axis, n in enumerate(sizes)]
    return reduce(lambda fast, slow: sparse.kron(slow, fast, format="csr"), factors)
