"""`Solver`: one set-up, many solves."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import hard_systems as systems
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from problems import convection_diffusion, poisson, random_array, relative_residuals

from krylovqr import ConvergenceError, Solver, gallery, preconditioners


@pytest.mark.parametrize("M", ["auto", "amg", "ilu", None, "operator"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_it_is_a_linear_operator_for_the_inverse(dtype, M, device):
    A, B = convection_diffusion(6, dtype), random_array((36, 2), complex)
    inverse = Solver(A, M=preconditioners.jacobi(A) if M == "operator" else M, device=device)
    dense = np.linalg.inv(A.toarray())
    assert isinstance(inverse, sla.LinearOperator)
    for ours, theirs in [
        (inverse, dense),
        (inverse.T, dense.T),
        (inverse.H, dense.conj().T),
        (inverse.H.T, dense.conj()),
        (inverse.T.T, dense),
    ]:
        np.testing.assert_allclose(ours @ B, theirs @ B, atol=1e-6)


@pytest.mark.parametrize("trans", "NTHt")
@pytest.mark.parametrize("dtype", [float, complex])
def test_trans_is_that_of_splu(dtype, trans, device):
    A, B = convection_diffusion(6, dtype).astype(dtype), random_array((36, 2), complex)
    right = sla.splu(sp.csc_array(A, dtype=complex)).solve(B, trans=trans)
    inverse = Solver(A, M="jacobi", recycle=False, device=device)
    X = inverse.solve(B, trans=trans)
    np.testing.assert_allclose(X, right, atol=1e-6)
    assert inverse.result.x is X
    inverse.solve(B, right, trans=trans)
    assert inverse.result.iterations == 0


@pytest.mark.host
def test_a_failed_transposed_solve_holds_its_best_solution():
    A, b = convection_diffusion(6, complex), random_array(36, complex)
    with pytest.raises(ConvergenceError) as failure:
        Solver(A, M=None, maxiter=12).solve(b, trans="T")
    result = failure.value.result
    np.testing.assert_allclose(np.linalg.norm(b - A.T @ result.x), result.residual_norms)


@pytest.mark.host
def test_misuse_of_trans_and_update_is_named():
    A, b = poisson(4), np.ones(16)
    inverse = Solver(A)
    with pytest.raises(ValueError, match="trans must be one of 'N', 'T', 'H', not 'C'"):
        inverse.solve(b, trans="C")
    with pytest.raises(TypeError, match="write trans='T'"):
        inverse.solve(b, "T")
    with pytest.raises(TypeError, match="the new matrix alone"):
        inverse.update(2 * A, b)


@pytest.mark.host
def test_it_preconditions_scipys_newton_method():
    K = poisson(12)
    inverse = Solver(K + 3 * sp.eye_array(144))
    options = {"maxiter": 10, "jac_options": {"inner_M": inverse}}
    found = scipy.optimize.root(
        lambda u: K @ u + u**3 - 1, np.ones(144), method="krylov", options=options
    )
    assert found.success
    assert inverse.result.converged
    np.testing.assert_allclose(K @ found.x + found.x**3, 1, atol=1e-5)


@pytest.mark.host
def test_scipys_ways_of_applying_an_operator_work():
    A, b = convection_diffusion(6), random_array(36)
    inverse, dense = Solver(A), np.linalg.inv(A.toarray())
    np.testing.assert_allclose(inverse.matvec(b[:, None]), dense @ b[:, None])
    np.testing.assert_allclose(inverse.rmatvec(b), b @ dense)
    np.testing.assert_allclose(b @ inverse, b @ dense)
    np.testing.assert_allclose((2 * inverse @ inverse) * b, 2 * dense @ dense @ b)
    np.testing.assert_allclose(inverse @ np.ones((2, 36, 3)), dense @ np.ones((2, 36, 3)))
    assert sla.gmres(A, b, M=inverse, maxiter=1)[1] == 0


@pytest.mark.large
def test_shift_invert_finds_the_least_eigenvalues():
    A = systems.laplacian()
    values = sla.eigsh(A, k=1, sigma=0, OPinv=Solver(A), ncv=8, tol=1e-6)[0]
    np.testing.assert_allclose(values, 6 - 6 * np.cos(np.pi / (systems.SIDE + 1)), rtol=1e-6)


@pytest.mark.host
def test_later_changes_to_the_users_matrix_do_not_reach_it():
    A, b = poisson(6), np.ones(36)
    inverse = Solver(A, M="jacobi")
    x = inverse @ b
    A.data *= 2
    np.testing.assert_array_equal(inverse @ b, x)
    inverse.update(A)
    np.testing.assert_allclose(inverse.solve(b), x / 2)
    with pytest.raises(ValueError, match="must keep the shape"):
        inverse.update(poisson(5))
    np.testing.assert_allclose(inverse @ b, x / 2)


@pytest.mark.host
def test_a_failed_update_loses_nothing():
    A, b = poisson(10), np.ones(100)
    inverse = Solver(A, M="jacobi")
    x = inverse.solve(b)
    with pytest.raises(np.linalg.LinAlgError, match="jacobi divides"):
        inverse.update(A - sp.diags_array(A.diagonal()))
    np.testing.assert_allclose(inverse.solve(b), x)
    assert inverse.result.iterations == 0


@pytest.mark.large
def test_a_set_up_is_kept_while_it_pays(expensive_factors):
    A, b = systems.laplacian(), random_array(systems.SIDE**3)
    inverse = Solver(A)
    inverse.solve(b)
    near, far = 1.05 * A, A + sp.diags_array(1e4 * (np.arange(len(b)) % 97 == 0) * abs(b))
    inverse.update(near)
    assert relative_residuals(near, inverse.solve(b), b) <= 1e-8
    assert "earlier A" in inverse.plan
    inverse.update(far)
    for seed in 1, 2:
        b = random_array(len(b), seed=seed)
        assert relative_residuals(far, inverse.solve(b), b) <= 1e-8
    assert "earlier A" not in inverse.plan


def heat_steps(recycle, speed, steps=40, side=48, **options):
    """The Krylov steps that implicit Euler takes, with a source that moves at this speed."""
    A = sp.csr_array(sp.eye_array(side**2) + 10 * gallery.poisson((side, side)))
    x, y = (c.ravel() for c in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    inverse, u, total = Solver(A, recycle=recycle, **options), np.zeros(side**2), 0
    for t in np.linspace(0, 1, steps):
        b = u + (1 + t) * np.exp(-((x - 0.3 - speed * t) ** 2 + (y - 0.5) ** 2) / 0.01)
        u = inverse.solve(b)
        assert relative_residuals(A, u, b) <= 1e-8
        total += inverse.result.iterations
    return total


@pytest.mark.large
@pytest.mark.parametrize("M", ["jacobi", "amg"])
@pytest.mark.parametrize(("speed", "share"), [(0, 1 / 3), (0.4, 2 / 3)])
def test_recycling_saves_steps_in_time_stepping(speed, share, M):
    assert heat_steps(True, speed, M=M) <= share * heat_steps(False, speed, M=M)


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_a_combination_of_earlier_right_hand_sides_is_nearly_free(dtype, device):
    A, B = convection_diffusion(8, dtype), random_array((64, 4), dtype)
    inverse = Solver(A, M=None, device=device)
    inverse.solve(B[:, :2])
    inverse.solve(B[:, 2:])
    full = inverse.result.iterations
    inverse.solve(B[:, :2] - 3 * B[:, 2:])
    assert inverse.result.iterations <= full / 3
    inverse @ (B[:, :2] - 3 * B[:, 2:])
    assert inverse.result.iterations > full / 2
    assert (relative_residuals(A, inverse.solve(B), B) <= 1e-4).all()  # another width


@pytest.mark.host
def test_recycling_rests_while_right_hand_sides_are_unrelated():
    A, counts = poisson(30), []
    for recycle in False, True:
        inverse = Solver(A, M="amg", recycle=recycle)
        counts.append(0)
        for seed in range(30):
            inverse.solve(random_array(900, seed=seed))
            counts[-1] += inverse.result.stats.matvecs
    assert counts[1] <= 1.08 * counts[0]


@pytest.mark.host
def test_it_pickles_without_what_it_has_learned():
    A, b = poisson(10), np.ones(100)
    inverse = Solver(A, M="jacobi", rtol=1e-4)
    size, x = len(pickle.dumps(inverse)), inverse.solve(b)
    assert len(pickle.dumps(inverse)) == size
    copy = pickle.loads(pickle.dumps(inverse))
    assert copy.result is None
    np.testing.assert_array_equal(copy.solve(b), x)


@pytest.mark.host
def test_threads_share_it_and_have_their_own_results():
    A = poisson(30)
    inverse = Solver(A, M="amg")

    def work(seed):
        B = random_array((900, 1 + seed % 3), seed=seed)
        X = inverse.solve(B)
        return inverse.result.x is X and (relative_residuals(A, X, B) <= 1e-8).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(12)))
    assert inverse.result is None
