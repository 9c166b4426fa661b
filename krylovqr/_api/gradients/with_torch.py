"""The solve as a function of PyTorch's autograd, and of the transforms in `torch.func`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arrays import checked_array
from ..foreign import like, native, shared
from .shared_set_up import SharedSetUp

#: The rows that are gathered for A's gradient hold this many numbers at a time, to stay in cache.
GATHERED = 2**18


class Call(NamedTuple):
    set_up: SharedSetUp
    transposes: bool
    is_derivative: bool = False


def solve(
    set_up: SharedSetUp, parts: tuple[Tensor, ...], B: Any, x0: Any, transposes: bool
) -> Tensor:
    device = next(value.device for value in (B, *parts, x0) if isinstance(value, Tensor))
    B, x0 = dense(B, "B", device), None if x0 is None else dense(x0, "x0", device).detach()
    return KrylovSolve.apply(Call(set_up, transposes), B, x0, *parts)


def dense(B: Any, name: str, device: Any = None) -> Tensor:
    if isinstance(B, Tensor):
        return B if B.layout == torch.strided else B.to_dense()
    return like(checked_array(B, name).copy(), torch.empty(0, device=device))


def parts_of(A: Tensor) -> tuple[Tensor, ...]:
    """By differentiable steps, which carry the gradient of the values back to A's own layout."""
    if A.layout == torch.strided:
        return (A,)
    if A.layout == torch.sparse_csr:
        return A.values(), torch.repeat_interleave(A.crow_indices().diff()), A.col_indices()
    if A.layout != torch.sparse_coo or A.dense_dim():
        raise TypeError(
            "the gradient of A needs a dense tensor, CSR, or COO with two sparse dimensions, "
            f"not this {A.layout}: build A as one of those, or pass A.detach()"
        )
    A = A.coalesce()
    return A.values(), *A.indices()


class KrylovSolve(torch.autograd.Function):
    """Its derivatives are made of itself, so that they can be differentiated in turn."""

    @staticmethod
    def forward(call: Call, B: Tensor, x0: Tensor | None, *parts: Tensor) -> Tensor:
        values = [native(part, "A") for part in parts[:1]]
        indices = [shared(part if part.is_cuda else part.cpu()) for part in parts[1:]]
        X = call.set_up.solve(values + indices, native(B, "B"), native(x0, "x0"), *call[1:])
        return like(X, B)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        call, B, _, *parts = inputs
        ctx.call, ctx.has_complex_B = call._replace(is_derivative=True), B.is_complex()
        saved = (output, *parts) if parts else ()  # with a constant A, X may be changed in place
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        X, *parts = ctx.saved_tensors or [None]
        transpose = ctx.call._replace(transposes=not ctx.call.transposes)
        Y = KrylovSolve.apply(transpose, G.conj(), None, *parts).conj()  # A⁻ᴴ·G
        gradients = [None, Y if ctx.has_complex_B else Y.real, None] + [None] * len(parts)
        if parts and ctx.needs_input_grad[3]:
            factors = (X.conj(), Y) if ctx.call.transposes else (Y, X.conj())
            outer = -_sampled_product(*map(_as_block, factors), *parts[1:])
            gradients[3] = outer if parts[0].is_complex() else outer.real
        return tuple(gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, dB: Tensor, dx0: Any, *d_parts: Tensor) -> Tensor:
        X, *parts = ctx.saved_tensors or [None]
        if parts:
            dA = d_parts[0].to(X.dtype)
            dB = dB - _product(dA, parts[1:], _as_block(X), ctx.call.transposes).reshape(X.shape)
        return KrylovSolve.apply(ctx.call, dB, None, *parts)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: Call, *operands: Any) -> tuple[Tensor, int]:
        """Right-hand sides of one matrix form one block. Matrices are solved with in turn."""

        def batch_last(value: Any, axis: int | None) -> Any:
            if axis is not None:
                return value.movedim(axis, -1)
            return None if value is None else value[..., None].expand(*value.shape, info.batch_size)

        batched = list(map(batch_last, operands, axes[1:]))
        B, x0 = batched[:2]
        if B.ndim in (2, 3) and all(axis is None for axis in axes[3:]):
            x0 = None if x0 is None else x0.flatten(1)
            X = KrylovSolve.apply(call, B.flatten(1), x0, *operands[2:])
            return X.reshape(B.shape), B.ndim - 1
        members = (
            [None if value is None else value[..., i] for value in batched]
            for i in range(info.batch_size)
        )
        return torch.stack([KrylovSolve.apply(call, *member) for member in members]), 0


def _as_block(X: Tensor) -> Tensor:
    return X if X.ndim == 2 else X[:, None]


def _sampled_product(U: Tensor, V: Tensor, *indices: Tensor) -> Tensor:
    """U·Vᵀ, at the given rows and columns if there are any."""
    if not indices:
        return U @ V.T
    size = max(GATHERED // max(U.shape[1], 1), 1) if U.is_cpu else len(U) or 1
    U, V = U.resolve_conj(), V.resolve_conj()
    pieces = zip(*(index.split(size) for index in indices), strict=True)
    return torch.cat([(U.index_select(0, i) * V.index_select(0, j)).sum(1) for i, j in pieces])


def _product(values: Tensor, indices: list[Tensor], X: Tensor, transposes: bool) -> Tensor:
    """A·X or Aᵀ·X, for A in parts."""
    if not indices:
        return (values.T if transposes else values) @ X
    rows, columns = indices[::-1] if transposes else indices
    return torch.zeros_like(X).index_add(0, rows, values[:, None] * X[columns])
