"""The solve as a primitive of JAX, with rules for ``jvp``, transposition, ``vmap`` and ``jit``.

Outside ``jit`` it runs at once, and raises as `solve` does. Inside, it is a call back to the host.
Its operands are B, the first guess if there is one, and the parts of A.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._backends import on_host
from ..arrays import checked_array, working_dtype
from ..foreign import library_of, like, shared
from .shared_set_up import SharedSetUp

solve_p = Primitive("krylovqr_solve")

#: JAX's caches keep a primitive's parameters alive, unless they are jaxprs. A loop would fill the
#: memory with set-ups, so each call's parameter is an empty jaxpr, which is the key to its set-up.
_set_ups: WeakKeyDictionary[Any, SharedSetUp] = WeakKeyDictionary()


class Call(NamedTuple):
    transposes: bool
    has_guess: bool
    is_derivative: bool = False

    @property
    def blocks(self) -> int:
        """The number of operands that have B's shape."""
        return 1 + self.has_guess

    def run(self, set_up: SharedSetUp, operands: Sequence[Any]) -> Any:
        """On the arrays of NumPy or CuPy."""
        B, x0 = operands[0], operands[1] if self.has_guess else None
        parts = operands[self.blocks :]
        X = set_up.solve(parts, B, x0, self.transposes, self.is_derivative)
        if X.dtype == B.dtype:
            return X
        with np.errstate(over="ignore"):  # A is in double precision, which JAX is not set to hold
            X = X.astype(B.dtype)
        if not np.isfinite(X).all():
            raise OverflowError(f"the solution is too large for {B.dtype}: use jax_enable_x64")
        return X


def solve(
    set_up: SharedSetUp, parts: tuple[Array, ...], B: Any, x0: Any, transposes: bool
) -> Array:
    blocks = [dense(B, "B")] if x0 is None else [dense(B, "B"), dense(x0, "x0")]
    if parts:
        matrix_dtype, parts = parts[0].dtype, (parts[0].astype(_dtype(parts[0].dtype)), *parts[1:])
    else:
        with jax.ensure_compile_time_eval():
            matrix_dtype = set_up.inverse(()).A.dtype
    dtype = _dtype(matrix_dtype, *(block.dtype for block in blocks))
    call, key = Call(transposes, x0 is not None), jax.make_jaxpr(lambda: None)()
    _set_ups[key] = set_up
    return solve_p.bind(*(block.astype(dtype) for block in blocks), *parts, call=call, key=key)


def dense(B: Any, name: str) -> Array:
    if library_of(B) != "jax":
        return jnp.asarray(on_host(checked_array(B, name)))
    return B.todense() if isinstance(B, sparse.JAXSparse) else B


def _dtype(*dtypes: Any) -> np.dtype:
    """That in which the solver works, as far as JAX is set to hold it."""
    known = [np.float32 if dtype == jnp.bfloat16 else dtype for dtype in dtypes]
    return jax.dtypes.canonicalize_dtype(working_dtype(*known))


def parts_of(A: Any) -> tuple[Array, ...]:
    if not isinstance(A, sparse.JAXSparse):
        return (A,)
    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    if not isinstance(A, sparse.BCOO):
        raise TypeError(f"a traced A must be dense, BCOO or BCSR, not {type(A).__name__}")
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    indices = A.indices.astype(np.int32 if A.shape[0] < 2**31 else np.int64)
    stored = (indices < A.shape[0]).all(axis=1)  # the others are padding
    return tuple(jnp.where(stored, part, 0) for part in (A.data, *indices.T))


@solve_p.def_impl
def _at_once(*operands: Any, call: Call, key: Any) -> Array:
    arrays = [jnp.asarray(operand) for operand in operands]
    return like(call.run(_set_ups[key], list(map(shared, arrays))), arrays[0])


@solve_p.def_abstract_eval
def _like_B(B: Any, *others: Any, call: Call, key: Any) -> Any:
    return B.update(weak_type=False)


def _called_back(*operands: Array, call: Call, key: Any) -> Array:
    """Arrays travel as 32-bit words: `jax.enable_x64` does not reach the thread that calls back."""
    set_up, types = _set_ups[key], [(operand.dtype, operand.shape) for operand in operands]

    def run(*words: Array) -> np.ndarray:
        arrays = [np.asarray(w).view(t).reshape(s) for w, (t, s) in zip(words, types, strict=True)]
        return call.run(set_up, arrays).ravel().view(np.uint32)

    B, words = operands[0], [operand.ravel().view(np.uint32) for operand in operands]
    X = jax.pure_callback(run, jax.ShapeDtypeStruct(words[0].shape, np.uint32), *words)
    return X.view(B.dtype).reshape(B.shape)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, call: Call, key: Any
) -> tuple[Array, Array]:
    """dX = A⁻¹·(dB − dA·X)."""
    X = solve_p.bind(*operands, call=call, key=key)
    parts, change = operands[call.blocks :], ad.instantiate_zeros(tangents[0])
    if parts and not isinstance(dA := tangents[call.blocks], ad.Zero):
        change = change - _product(dA.astype(X.dtype), parts[1:], X, call.transposes)
    derivative = Call(call.transposes, has_guess=False, is_derivative=True)
    return X, solve_p.bind(change, *parts, call=derivative, key=key)


def _product(values: Array, indices: Sequence[Array], X: Array, transposes: bool) -> Array:
    """A·X or Aᵀ·X, for A in parts."""
    if not indices:
        return jnp.matmul(values.T if transposes else values, X, precision="highest")
    rows, columns = indices[::-1] if transposes else indices
    return jnp.zeros_like(X).at[rows].add((values if X.ndim == 1 else values[:, None]) * X[columns])


def _transpose(G: Any, *operands: Any, call: Call, key: Any) -> list[Any]:
    transpose = Call(not call.transposes, has_guess=False, is_derivative=True)
    Y = solve_p.bind(ad.instantiate_zeros(G), *operands[call.blocks :], call=transpose, key=key)
    return [Y] + [None] * (len(operands) - 1)


def _vmap(
    operands: Sequence[Array], axes: Sequence[Any], *, call: Call, key: Any
) -> tuple[Array, int]:
    """Right-hand sides of one matrix form one block. Matrices are solved with in turn."""
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = map(partial(batching.bdim_at_front, size=size), operands, axes)
    rank = operands[0].ndim - (axes[0] is not None)
    if rank not in (1, 2) or any(axis is not None for axis in axes[call.blocks :]):
        one = partial(solve_p.bind, call=call, key=key)
        return jax.lax.map(lambda member: one(*member), list(batched)), 0
    stacks = [jnp.moveaxis(next(batched), 0, -1) for _ in range(call.blocks)]
    blocks = (jax.lax.collapse(stack, 1) for stack in stacks)
    X = solve_p.bind(*blocks, *operands[call.blocks :], call=call, key=key)
    return X.reshape(stacks[0].shape), rank


mlir.register_lowering(solve_p, mlir.lower_fun(_called_back, multiple_results=False))
ad.primitive_jvps[solve_p] = _jvp
ad.primitive_transposes[solve_p] = _transpose
batching.primitive_batchers[solve_p] = _vmap
