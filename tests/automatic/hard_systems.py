"""Systems just too large to be factored, one for each rule."""

import numpy as np
import scipy.sparse as sp
import skfem
from problems import curl
from skfem.helpers import dot

from krylovqr import gallery

SIDE = 20


def laplacian(side=SIDE):
    return sp.csr_array(gallery.poisson((side,) * 3))


def shifted(amount, side=SIDE):
    return sp.csr_array(laplacian(side) + amount * sp.eye_array(side**3))


def neumann(side=SIDE):
    A = laplacian(side)
    return sp.csr_array(A - sp.diags_array(A.sum(axis=1)))


def in_odd_units(side=SIDE, make=laplacian):
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, side**3))
    return sp.csr_array(units @ make(side) @ units)


def floating_in_odd_units(side):
    return in_odd_units(side, neumann)


def markov(side):
    rates = neumann(side)
    rates.data = np.random.default_rng(0).uniform(0.1, 1, rates.nnz)
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def edge_elements(side=13):
    """curl-curl plus mass, in Nédélec's elements."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
    form = skfem.BilinearForm(lambda u, v, _: dot(u.curl, v.curl) + 100 * dot(u, v))
    return sp.csr_array(form.assemble(skfem.Basis(mesh, skfem.ElementTetN0())))


def convection(side=SIDE):
    line = sp.diags_array([-1.4, 2.0, -0.6], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


def differences(side):
    """Along each axis of a cube, from its cells to its inner faces."""
    D, I = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    return [sp.kron(a, sp.kron(b, c)) for a, b, c in [(D, I, I), (I, D, I), (I, I, D)]]


def stokes(side=14):
    """On a staggered grid. The flow is enclosed, so the pressure has a free constant."""
    G = sp.vstack(differences(side))
    shapes = [tuple(side - (axis == along) for axis in range(3)) for along in range(3)]
    K = sp.block_diag([gallery.poisson(shape) for shape in shapes])
    return sp.block_array([[K, G], [G.T, None]], format="csr")


def eddy_currents(side=16):
    """curl-curl + i·σ, with a weak coupling that no staggered grid has."""
    G = sp.vstack(differences(side))
    shapes = [tuple(side - (axis == along) for axis in range(3)) for along in range(3)]
    vector_laplacian = sp.block_diag([gallery.poisson(shape) for shape in shapes])
    far = sp.eye_array(G.shape[0], k=2)
    return sp.csr_array(
        vector_laplacian - G @ G.T + 0.1j * sp.eye_array(G.shape[0]) + 1e-3 * (far + far.T)
    )


def staggered_eddy_currents(side=16):
    C = curl(side)
    return sp.csr_array(C.T @ C + 1e-3j * sp.eye_array(C.shape[1]))


def random_graph(n=8000):
    rng = np.random.default_rng(0)
    W = sp.csr_array(
        (np.ones(4 * n), (np.arange(n).repeat(4), rng.integers(n, size=4 * n))), (n, n)
    )
    return sp.csr_array(sp.csgraph.laplacian(W + W.T) + 1e-6 * sp.eye_array(n))


def boundary(side=SIDE):
    return np.pad(np.zeros((side - 2,) * 3), 1, constant_values=1).ravel()
