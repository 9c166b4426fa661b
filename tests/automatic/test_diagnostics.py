"""`Solver.condition` and `Solver.slogdet`, beside dense LAPACK."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import convection_diffusion, neumann, poisson

from krylovqr import Solver


@pytest.mark.host
@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 50), st.booleans(), st.booleans())
def test_both_agree_with_numpy_on_random_matrices(seed, n, is_complex, is_hermitian):
    rng = np.random.default_rng(seed)
    A = sp.random_array((n, n), density=0.2, rng=rng, dtype=complex if is_complex else float)
    A = A + sp.diags_array(rng.choice([-1, 1], n) * 10 ** rng.uniform(-1, 1, n))
    A = A + A.conj().T if is_hermitian else sp.csr_array(A)[rng.permutation(n)]
    inverse, dense = Solver(A), A.toarray()
    np.testing.assert_allclose(inverse.slogdet(), np.linalg.slogdet(dense), 1e-9, 1e-9)
    assert 1 / 3 <= inverse.condition() / abs(np.linalg.cond(dense, 1)) <= 1.001


@pytest.mark.parametrize("options", [{}, {"M": "amg", "rtol": 0.5}, {"method": "cg", "M": "lu"}])
def test_neither_depends_on_the_plan_and_both_follow_an_update(options, device):
    A = -poisson(5)
    inverse = Solver(2 * A + sp.diags_array(A.diagonal()), device=device, **options)
    inverse.update(A)
    np.testing.assert_allclose(inverse.slogdet(), np.linalg.slogdet(A.toarray()))
    np.testing.assert_allclose(inverse.condition(), np.linalg.cond(A.toarray(), 1), 1e-3)


@pytest.mark.host
def test_an_operator_has_a_condition_but_no_determinant():
    A = convection_diffusion(6)
    inverse = Solver(sla.aslinearoperator(A))
    assert 1 / 3 <= inverse.condition() / np.linalg.cond(A.toarray(), 1) <= 1.001
    with pytest.raises(TypeError, match="slogdet needs the entries"):
        inverse.slogdet()


@pytest.mark.host
def test_singular_matrices_show_it():
    assert Solver(neumann(6)).condition() > 1e15
    inverse = Solver(sp.diags_array([1.0, 0.0, 2.0]))
    assert inverse.condition() == np.inf
    assert inverse.slogdet() == (0, -np.inf)
