"""Gradients in PyTorch, against its dense solve and against finite differences."""

import numpy as np
import pytest
from gradient_problems import Counting, N, count_set_ups, inconsistent, matrix, random

import krylovqr

torch = pytest.importorskip("torch")
pytestmark = [
    pytest.mark.filterwarnings("ignore:Sparse .* (beta state|implicitly disabled)"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.script"),
]
close = torch.testing.assert_close


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def build(layout, A, values):
    """With A's pattern. The COO tensor holds each entry as two halves."""
    if layout == "csr":
        pattern = torch.tensor(A.indptr), torch.tensor(A.indices)
        return torch.sparse_csr_tensor(*pattern, values, A.shape)
    places = torch.tensor(np.array(A.tocoo().coords)).long()
    if layout == "coo":
        return torch.sparse_coo_tensor(places.repeat(1, 2), values.repeat(2) / 2, A.shape)
    return torch.zeros(A.shape, dtype=values.dtype).index_put(tuple(places), values)


def loss(X):
    return (X * torch.tensor(random(X.shape, complex, 5))).real.sin().sum()


@pytest.mark.parametrize("shape", [(N,), (N, 1), (N, 3)])
@pytest.mark.parametrize("B_type", [float, complex])
@pytest.mark.parametrize(
    ("layout", "A_type"),
    [("dense", float), ("dense", complex), ("coo", float), ("coo", complex), ("csr", float)],
)
def test_gradients_are_those_of_the_dense_solve(layout, A_type, B_type, shape):
    """PyTorch cannot differentiate the building of a complex CSR tensor: see the leaves below."""
    A = matrix(A_type, seed=sum(shape))
    inputs = values, B = leaf(A.data), leaf(random(shape, B_type, 1))
    X = krylovqr.solve(build(layout, A, values), B)
    reference = torch.linalg.solve(build("dense", A, values).to(X.dtype), B.to(X.dtype))
    close(X, reference)
    close(torch.autograd.grad(loss(X), inputs), torch.autograd.grad(loss(reference), inputs))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("layout", ["dense", "coo"])
def test_first_and_second_derivatives_match_finite_differences(layout, dtype):
    A = matrix(dtype)
    inputs = leaf(A.data), leaf(random((N, 2), dtype, 1))

    def solve(values, B):
        return krylovqr.solve(build(layout, A, values), B)

    dense = layout == "dense"  # PyTorch's sparse tensors have first derivatives in reverse, only
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=dense)
    inputs[0].requires_grad_(dense)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_a_sparse_leaf_gets_its_gradient_on_its_pattern(layout, monkeypatch):
    monkeypatch.setattr("krylovqr._api.gradients.with_torch.GATHERED", 10)
    A, B = matrix(complex), random((N, 2), complex, 1)
    sparse, dense = build(layout, A, torch.tensor(A.data)).requires_grad_(), leaf(A.toarray())
    loss(krylovqr.solve(sparse, B)).backward()
    loss(torch.linalg.solve(dense, torch.tensor(B))).backward()
    assert sparse.grad.layout == sparse.layout
    assert sparse.grad._nnz() == A.nnz
    close(sparse.grad.to_dense(), dense.grad * build("dense", A, torch.ones(A.nnz)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_iterative_solve_sets_up_once_for_both_passes(dtype, monkeypatch):
    A = krylovqr.gallery.convection_diffusion((24, 24), 0.5).astype(dtype)
    inputs = values, B = leaf(A.data), leaf(random((576, 3), dtype, 1))
    set_ups = count_set_ups(monkeypatch)
    ours = torch.autograd.grad(krylovqr.solve(build("coo", A, values), B, M="ilu").sum(), inputs)
    assert len(set_ups) == 1
    theirs = torch.autograd.grad(torch.linalg.solve(build("dense", A, values), B).sum(), inputs)
    for found, right in zip(ours, theirs, strict=True):
        assert (found - right).norm() < (1e-2 if dtype is np.float32 else 1e-6) * right.norm()


def test_an_absolute_tolerance_does_not_swallow_a_small_gradient():
    A, b = krylovqr.gallery.poisson((12, 12)), leaf(np.ones(144))
    (1e-12 * krylovqr.solve(A, b, rtol=0, atol=1e-7, M="jacobi").sum()).backward()
    np.testing.assert_allclose(A.T @ b.grad.numpy(), 1e-12, rtol=1e-5)


USES = {
    "solve": (lambda S, B: S.solve(B), lambda A: A),
    "guess": (lambda S, B: S.solve(B, 2 * B), lambda A: A),
    "trans T": (lambda S, B: S.solve(B, trans="T"), lambda A: A.T),
    "trans H": (lambda S, B: S.solve(B, B, trans="H"), lambda A: A.mH),
    "@": (lambda S, B: S @ B, lambda A: A),
    "T": (lambda S, B: S.T @ B, lambda A: A.T),
    "H": (lambda S, B: S.H @ B, lambda A: A.mH),
    "conjugate": (lambda S, B: S.H.T @ B, lambda A: A.conj()),
    "stack": (lambda S, B: (S @ torch.stack([2 * B, B]))[1], lambda A: A),
}


@pytest.mark.parametrize("use", USES)
def test_a_solver_is_differentiable_in_B_whatever_comes_later(use):
    A, B = matrix(complex), leaf(random((N, 2), complex, 1))
    apply, operator = USES[use]
    inverse = krylovqr.Solver(A)
    X, reference = apply(inverse, B), torch.linalg.solve(operator(torch.tensor(A.toarray())), B)
    inverse.update(matrix(complex, seed=1))
    close(X, reference)
    close(torch.autograd.grad(loss(X), B), torch.autograd.grad(loss(reference), B))


@pytest.mark.parametrize("M", ["lu", "amg"])
def test_an_update_on_the_same_pattern_leaves_the_old_set_up_alone(M):
    A, b = krylovqr.gallery.convection_diffusion((24, 24), 0.5), leaf(np.ones(576))
    inverse = krylovqr.Solver(A, M=M, maxiter=1 if M == "lu" else None)
    x = inverse.solve(b)
    inverse.update(A.T)
    inverse.solve(np.ones(576), trans="T")
    x.sum().backward()
    np.testing.assert_allclose(A.T @ b.grad.numpy(), 1, rtol=1e-6)


@pytest.mark.parametrize("form", [lambda A: A, Counting, lambda A: torch.from_numpy(A.toarray())])
def test_a_constant_matrix_of_any_kind(form):
    A, b = matrix(float), leaf(np.ones(N))
    krylovqr.solve(form(A), b).sum().backward()
    np.testing.assert_allclose(A.T @ b.grad.numpy(), 1, rtol=1e-6)


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_forward_mode_with_a_constant_sparse_tensor(layout):
    A, b = matrix(float), torch.ones(N, dtype=float)
    constant = build(layout, A, torch.tensor(A.data))
    _, change = torch.func.jvp(lambda b: krylovqr.solve(constant, b), (b,), (2 * b,))
    np.testing.assert_allclose(A @ change.numpy(), 2)


def test_a_matrix_that_is_changed_before_the_backward_pass():
    A, b = matrix(float), leaf(np.ones(N))
    x = krylovqr.solve(A, b)
    A.data *= 2
    x.sum().backward()
    np.testing.assert_allclose(A.T @ b.grad.numpy(), 2)

    dense = leaf(A.toarray())
    x = krylovqr.solve(dense, b)
    with torch.no_grad():
        dense *= 2
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_the_transforms_of_torch_func():
    A, B = torch.tensor(matrix(float).toarray()), torch.tensor(random((N, 2), float, 1))
    As, Bs, func = torch.stack([A, 2 * A.T]), torch.stack([B, B + 1]), torch.func
    for transform, inputs in [
        (lambda f: func.jacrev(f, (0, 1)), (A, B)),
        (lambda f: func.jacfwd(f, (0, 1)), (A, B[:, 0])),
        (lambda f: func.hessian(lambda A, B: f(A, B).sum()), (A, B)),
        (lambda f: func.grad(lambda B: f(A, B).sum()), (B,)),
        (lambda f: func.vmap(f, (None, 1)), (A, B)),
        (lambda f: func.vmap(f, (0, None)), (As, B)),
        (lambda f: func.vmap(func.grad(lambda A, B: f(A, B).sum())), (As, Bs)),
    ]:
        close(transform(krylovqr.solve)(*inputs), transform(lambda A, B: A.inverse() @ B)(*inputs))


def test_a_failure_in_either_pass_raises():
    A, b = inconsistent()
    with pytest.raises(krylovqr.ConvergenceError):
        krylovqr.solve(A, leaf(b))
    x = krylovqr.solve(A, leaf(A @ np.arange(N)))
    with pytest.raises(krylovqr.ConvergenceError, match="for a derivative"):
        x.sum().backward()


def test_what_is_not_differentiable_says_so():
    A, B = leaf(matrix(float).toarray()), leaf(np.ones((N, 1)))
    for call in (
        lambda: krylovqr.qr(B),
        lambda: krylovqr.Solver(A),
        lambda: torch.func.jvp(krylovqr.qr, (B.detach(),), (B.detach(),)),
    ):
        with pytest.raises(TypeError, match=r"only for A and B in krylovqr\.solve"):
            call()
    with pytest.raises(TypeError, match=r"not this torch\.sparse_csc"):
        krylovqr.solve(A.detach().to_sparse_csc().requires_grad_(), B)
