"""``cupyx.scipy.sparse`` and its ``linalg``, with the habits that can hurt a caller."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .arrays import asarray, functions, memory_of, ndarray
from .machine import machine


class spmatrix:
    """Holds a SciPy matrix whose arrays count as device memory."""

    __module__ = "cupyx.scipy.sparse"
    ndim = 2

    def __init__(self, arg1, shape=None, dtype=None):
        build = getattr(scipy.sparse, type(self).__name__)
        if scipy.sparse.issparse(arg1):
            self._matrix = build(arg1, shape=shape, dtype=dtype, copy=True)
            machine.upload(self._matrix.data.nbytes)
        else:
            parts = arg1._matrix if isinstance(arg1, spmatrix) else memory_of(arg1)
            self._matrix = build(parts, shape=shape, dtype=dtype)
            machine.wait()
        self._device = machine.device
        for array in vars(self._matrix).values():
            if isinstance(array, np.ndarray):
                machine.adopt(array)
        if self.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    shape = property(lambda self: self._matrix.shape)
    dtype = property(lambda self: self._matrix.dtype)
    nnz = property(lambda self: self._matrix.nnz)
    format = property(lambda self: self._matrix.format)
    data = property(lambda self: ndarray(self._matrix.data, self._device))

    def get(self):
        machine.download(self._matrix.data.nbytes)
        return self._matrix.copy()

    def tocsr(self, copy=False):
        return self if self.format == "csr" and not copy else csr_matrix(self.copy())

    def copy(self):
        other = object.__new__(type(self))
        other._matrix, other._device = self._matrix.copy(), machine.device
        return other

    def toarray(self, order=None):
        return ndarray(self._matrix.toarray(order))

    def dot(self, other):
        """Sums duplicates in place, and returns Fortran order."""
        X = memory_of(other)
        self._matrix.sum_duplicates()
        return ndarray(np.asfortranarray(self._matrix @ X))

    def __matmul__(self, other):
        return self.dot(other)


class _compressed(spmatrix):
    indices = property(lambda self: ndarray(self._matrix.indices, self._device))
    indptr = property(lambda self: ndarray(self._matrix.indptr, self._device))


FORMATS = [
    type(f"{format}_{kind}", (base,), {"__module__": spmatrix.__module__})
    for format, base in dict(csr=_compressed, csc=_compressed, coo=spmatrix, dia=spmatrix).items()
    for kind in ("matrix", "array")
]
csr_matrix = FORMATS[0]


def issparse(x):
    return isinstance(x, spmatrix)


class LinearOperator:
    """Without a ``matmat`` of its own, it passes ``(n, 1)`` columns to ``matvec``."""

    __module__ = "cupyx.scipy.sparse.linalg._interface"
    ndim = 2

    def __new__(cls, *arguments, **keywords):
        return object.__new__(_CustomLinearOperator if cls is LinearOperator else cls)

    def __init__(self, dtype, shape):
        self.dtype, self.shape = None if dtype is None else np.dtype(dtype), tuple(shape)

    def matvec(self, x):
        return self._matvec(x).reshape(self.shape[0], *x.shape[1:])

    def matmat(self, X):
        return self._matmat(X)

    def _matvec(self, x):
        return self.matmat(x.reshape(-1, 1))

    def _matmat(self, X):
        return functions["hstack"]([self.matvec(x.reshape(-1, 1)) for x in X.T])

    def dot(self, x):
        return self.matvec(x) if x.shape[1:] in ((), (1,)) else self.matmat(x)

    def __matmul__(self, other):
        return self.dot(other)


class _CustomLinearOperator(LinearOperator):
    __module__ = LinearOperator.__module__

    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None):
        super().__init__(dtype or matvec(functions["zeros"](shape[1])).dtype, shape)
        self.args, self.__matvec_impl, self.__matmat_impl = (), matvec, matmat

    def _matvec(self, x):
        return self.__matvec_impl(x)

    def _matmat(self, X):
        return (self.__matmat_impl or super()._matmat)(X)


def aslinearoperator(A):
    """Drops the ``matmat`` of an object that is not a matrix."""
    if isinstance(A, LinearOperator):
        return A
    if isinstance(A, ndarray | spmatrix):
        return LinearOperator(A.shape, A.dot, matmat=A.dot, dtype=A.dtype)
    return LinearOperator(A.shape, A.matvec, dtype=getattr(A, "dtype", None))


def gmres(A, b, x0=None, *, rtol=1e-5, restart=None):
    x, info = scipy.sparse.linalg.gmres(A._matrix, *memory_of((b, x0)), rtol=rtol, restart=restart)
    return asarray(x), info
