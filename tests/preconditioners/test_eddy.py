"""The cycle for curl-curl matrices, on staggered grids whose gradient is known."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from factor_problems import steps
from numpy.testing import assert_allclose
from problems import DTYPES, curl, exposed, random_array

from krylovqr import gallery
from krylovqr._multigrid.eddy import curl_cycle
from krylovqr._multigrid.eddy.staggered import gradient, meetings


def eddy_currents(cells, unknowns="edges", mass=1e-3j):
    """With random coefficients, units, orientations and numbering."""
    rng, C = np.random.default_rng(0), curl(cells)
    if unknowns == "faces":
        C = C.T
    elif unknowns == "inner edges":
        C = C[:, abs(C).sum(axis=0) == 4]
    faces, n = C.shape
    A = C.T @ sp.diags_array(rng.uniform(1, 3, faces)) @ C + mass * sp.eye_array(n)
    units = sp.diags_array(rng.choice([-1, 1], n) * rng.uniform(1, 2, n)).tocsr()[
        rng.permutation(n)
    ]
    A = sp.csr_array(units @ A @ units.T).sorted_indices()
    A.eliminate_zeros()
    return A


def test_the_gradient_is_found_from_the_entries():
    A = eddy_currents(4, mass=0)
    meeting = meetings(A)
    G = gradient(meeting, A - meeting)
    assert G.shape[1] == 5**3
    assert np.linalg.matrix_rank(G.toarray()) == 5**3 - 1
    assert abs(A @ G).max() < 1e-12
    assert_allclose(G.sum(axis=1), 0, atol=1e-12)


@pytest.mark.large
@pytest.mark.parametrize("unknowns", ["edges", "inner edges", "faces"])
@pytest.mark.parametrize("mass", [1e-7j, 1j, 1e-3, 0])
def test_takes_few_steps_whatever_the_mass(unknowns, mass, device):
    A = eddy_currents(10, unknowns, mass)
    assert steps(A, exposed(curl_cycle)(A), device=device) <= 20


@pytest.mark.parametrize("dtype", DTYPES)
def test_serves_every_dtype_and_pickles(dtype, device):
    A = eddy_currents(3, mass=0.1j if np.dtype(dtype).kind == "c" else 0.1).astype(dtype)
    M, x, y = (
        pickle.loads(pickle.dumps(exposed(curl_cycle)(A))),
        *random_array((2, A.shape[0]), dtype),
    )
    assert steps(A, M, device=device) <= 12
    assert_allclose(np.vdot(y, M @ x), np.vdot(M.H @ y, x), rtol=1e-3)


def with_other_values(A):
    noise = sp.csr_array((np.random.default_rng(0).uniform(1, 2, A.nnz), A.indices, A.indptr))
    return A.multiply(noise + noise.T)


@pytest.mark.parametrize(
    "A",
    [
        gallery.poisson((5, 5, 5)),
        gallery.poisson((12, 12)) @ gallery.poisson((12, 12)),
        with_other_values(eddy_currents(4)),
        sp.diags_array(np.linspace(1, 2, 300)) @ eddy_currents(4),
    ],
    ids=["poisson", "biharmonic", "same pattern", "unsymmetric"],
)
def test_other_matrices_are_refused(A):
    with pytest.raises(np.linalg.LinAlgError, match="no curl-curl matrix"):
        exposed(curl_cycle)(A)
