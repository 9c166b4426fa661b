"""What the tests reach of cuBLAS, cuSOLVER, cuSPARSE and Thrust, by NumPy and SciPy.

The parameters are those of NVIDIA's headers, as far as the last one that matters here.
"""

import ctypes
import functools
import inspect
from ctypes import c_int
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .driver import create, error_text, objects, store, succeed
from .machine import machine

LETTERS = {"S": np.float32, "D": np.float64, "C": np.complex64, "Z": np.complex128}
DATA_TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}  # cudaDataType
INDEX_TYPES = {2: np.int32, 3: np.int64}  # cusparseIndexType_t
COLUMN_MAJOR = 1  # in cusparseOrder_t

FUNCTIONS = {}


def launches(name):
    """Register a function that works on the device. ``{}`` stands for S, D, C and Z."""

    def register(function):
        typed = {name.format(c): functools.partial(function, t) for c, t in LETTERS.items()}
        for symbol, variant in (typed if "{}" in name else {name: function}).items():
            FUNCTIONS[symbol] = _counted(symbol, variant)
        return function

    return register


def _counted(name, function):
    @functools.wraps(function)
    def counted(*arguments):
        machine.launch(name)
        with np.errstate(all="ignore"):  # a device raises no floating-point warnings
            function(*arguments)

    return counted


def vector(address, size, dtype):
    memory = (ctypes.c_char * (size * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memory, dtype) if size else np.empty(0, dtype)


def matrix(address, rows, columns, leading, dtype):
    """Column-major."""
    if leading < rows:
        raise ValueError(f"a leading dimension of {leading} for {rows} rows")
    entries = vector(address, leading * (columns - 1) + rows if rows and columns else 0, dtype)
    strides = entries.itemsize, leading * entries.itemsize
    return np.lib.stride_tricks.as_strided(entries, (rows, columns), strides)


def operand(address, rows, columns, leading, dtype, operation):
    """op(A), of this shape."""
    shape = (columns, rows) if operation else (rows, columns)
    return apply(operation, matrix(address, *shape, leading, dtype))


def apply(operation, A):
    return A.conj().T if operation == 2 else A.T if operation else A


def update(out, alpha, product, beta):
    """out = α·product + β·out, for α and β by address. As in BLAS, β = 0 does not read out."""
    alpha, beta = (vector(address, 1, out.dtype)[0] for address in (alpha, beta))
    out[...] = alpha * product + beta * out if beta else alpha * product


# cuBLAS


@launches("cublas{}gemm_v2")
def gemm(
    t,
    _,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    lda: int,
    B,
    ldb: int,
    beta,
    C,
    ldc: int,
):
    product = operand(A, m, k, lda, t, ta) @ operand(B, k, n, ldb, t, tb)
    update(matrix(C, m, n, ldc, t), alpha, product, beta)


@launches("cublasGemmEx")
@launches("cublasSgemmEx")
def gemm_ex(
    _,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    a_type: int,
    lda: int,
    B,
    b_type,
    ldb: int,
    beta,
    C,
    c_type,
    ldc: int,
):
    gemm(DATA_TYPES[a_type], _, ta, tb, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc)


@launches("cublas{}gemv_v2")
def gemv(t, _, op: int, m: int, n: int, alpha, A, lda: int, x, incx: int, beta, y, incy: int):
    A = apply(op, matrix(A, m, n, lda, t))
    product = A @ matrix(x, 1, A.shape[1], incx, t)[0]
    update(matrix(y, 1, len(A), incy, t)[0], alpha, product, beta)


@launches("cublas{}geam")
def geam(
    t, _, ta: int, tb: int, m: int, n: int, alpha, A, lda: int, beta, B, ldb: int, C, ldc: int
):
    terms = [(vector(c, 1, t)[0], *rest) for c, *rest in [(alpha, A, lda, ta), (beta, B, ldb, tb)]]
    total = sum(c * operand(X, m, n, leading, t, op) for c, X, leading, op in terms if c)
    matrix(C, m, n, ldc, t)[...] = total


@launches("cublas{}dot_v2")
@launches("cublas{}dotc_v2")
def dot(t, _, n: int, x, incx: int, y, incy: int, out):
    vector(out, 1, t)[0] = np.vdot(matrix(x, 1, n, incx, t), matrix(y, 1, n, incy, t))


@launches("cublas{}nrm2_v2")
def nrm2(t, _, n: int, x, incx: int, out):
    vector(out, 1, t)[0] = np.linalg.norm(matrix(x, 1, n, incx, t))


# cuSOLVER


@launches("cusolverDn{}geqrf")
def geqrf(t, _, m: int, n: int, A, lda: int, tau, work, size, info):
    A, tau = matrix(A, m, n, lda, t), vector(tau, min(m, n), t)
    A[...], tau[...], _, status = scipy.linalg.get_lapack_funcs("geqrf", [A])(A)
    store(info, status, c_int)


@launches("cusolverDn{}orgqr")
@launches("cusolverDn{}ungqr")
def orgqr(t, _, m: int, n: int, k: int, A, lda: int, tau, work, size, info):
    A = matrix(A, m, n, lda, t)
    A[...], _, status = scipy.linalg.get_lapack_funcs("orgqr", [A])(A, vector(tau, k, t))
    store(info, status, c_int)


# cuSPARSE


@dataclass
class Compressed:
    """A descriptor of a CSR or CSC matrix: its addresses are read at each use."""

    build: type
    shape: tuple
    nnz: int
    addresses: tuple
    index: type
    dtype: type

    def arrays(self):
        starts, indices, values = self.addresses
        lines = self.shape[self.build is scipy.sparse.csc_array]
        return (
            vector(values, self.nnz, self.dtype),
            vector(indices, self.nnz, self.index),
            vector(starts, lines + 1, self.index),
        )

    def matrix(self):
        return self.build(self.arrays(), self.shape)

    def canonical(self):
        if not (A := self.matrix()).has_canonical_format:
            raise ValueError("cuSPARSE needs sorted indices without duplicates here")
        return A

    def fill(self, A):
        for out, array in zip(self.arrays(), (A.data, A.indices, A.indptr), strict=True):
            out[...] = array


def create_compressed(
    build, handle, m, n, nnz, starts, indices, values, index: int, _, base, t: int
):
    addresses = starts, indices, values
    create(handle, Compressed(build, (m, n), nnz, addresses, INDEX_TYPES[index], DATA_TYPES[t]))


def create_dense(handle, m, n, leading, values, t: int, order: int):
    create(handle, operand(values, m, n, leading, DATA_TYPES[t], order != COLUMN_MAJOR))


def create_vector(handle, n, values, t: int):
    create(handle, vector(values, n, DATA_TYPES[t]))


def create_sparse_vector(handle, n, nnz, indices, values, index: int, base, t: int):
    create(handle, (vector(indices, nnz, INDEX_TYPES[index]), vector(values, nnz, DATA_TYPES[t])))


def destroy(handle):
    del objects[handle]


@launches("cusparseSpMM")
def spmm(_, op_a: int, op_x: int, alpha, A, X, beta, Y):
    update(objects[Y], alpha, apply(op_a, objects[A].matrix()) @ apply(op_x, objects[X]), beta)


@launches("cusparseSpMV")
def spmv(_, op: int, alpha, A, x, beta, y):
    spmm(_, op, 0, alpha, A, x, beta, y)


@launches("cusparseSparseToDense")
def sparse_to_dense(_, A, out):
    objects[out][...] = objects[A].matrix().toarray()


@launches("cusparseGather")
def gather(_, dense, sparse):
    indices, values = objects[sparse]
    values[...] = objects[dense][indices]


@launches("cusparseCsr2cscEx2")
def csr_to_csc(
    _, m: int, n: int, nnz: int, values, starts, columns, new_values, new_starts, rows, t: int
):
    given, wanted = (
        Compressed(build, (m, n), nnz, addresses, np.int32, DATA_TYPES[t])
        for build, addresses in [
            (scipy.sparse.csr_array, (starts, columns, values)),
            (scipy.sparse.csc_array, (new_starts, rows, new_values)),
        ]
    )
    wanted.fill(given.matrix().tocsc())


@launches("cusparseXcoo2csr")
def coo_to_csr(_, rows, nnz: int, m: int, starts):
    vector(starts, m + 1, np.int32)[...] = vector(rows, nnz, np.int32).searchsorted(range(m + 1))


@launches("cusparseXcsr2coo")
def csr_to_coo(_, starts, nnz: int, m: int, rows):
    vector(rows, nnz, np.int32)[...] = _row_of_each_entry(starts, m)


@launches("cusparseCreateIdentityPermutation")
def identity_permutation(_, n: int, out):
    vector(out, n, np.int32)[...] = np.arange(n)


@launches("cusparseXcsrsort")
def sort_csr(_, m: int, n, nnz: int, description, starts, columns, permutation):
    columns, permutation = vector(columns, nnz, np.int32), vector(permutation, nnz, np.int32)
    order = np.lexsort([columns, _row_of_each_entry(starts, m)])
    columns[...], permutation[...] = columns[order], permutation[order]


@launches("cusparseXcoosortByRow")
def sort_coo(_, m, n, nnz: int, rows, columns, permutation):
    arrays = [vector(address, nnz, np.int32) for address in (columns, rows, permutation)]
    order = np.lexsort(arrays[:2])
    for array in arrays:
        array[...] = array[order]


@launches("cusparseXcoosortByColumn")
def sort_coo_by_column(_, m, n, nnz: int, rows, columns, permutation):
    sort_coo(_, n, m, nnz, columns, rows, permutation)


@launches("cusparseSpGEMM_compute")
def spgemm(_, op_a: int, op_b: int, alpha, A, B, beta, C, t, algorithm, state, size, buffer):
    """A call without a buffer asks for its size: here, what each scalar product would take."""
    left, right = objects[A].canonical(), objects[B].canonical()
    if op_a or op_b or not (left.nnz and right.nnz):
        raise ValueError("cuSPARSE multiplies neither transposed nor empty matrices")
    if not buffer:
        products = np.diff(right.indptr)[left.indices].sum()
        return store(size, 8 + int(products) * (left.dtype.itemsize + 4))
    objects[state] = _in_pattern(left @ right, _ones(left) @ _ones(right), alpha)
    objects[C].nnz = objects[state].nnz
    machine.wait()  # for the number of entries


def sparse_size(A, rows, columns, nnz):
    for address, value in zip(
        (rows, columns, nnz), (*objects[A].shape, objects[A].nnz), strict=True
    ):
        store(address, value)


def set_pointers(A, starts, indices, values):
    objects[A].addresses = starts, indices, values


@launches("cusparseSpGEMM_copy")
def spgemm_copy(_, op_a, op_b, alpha, A, B, beta, C, t, algorithm, state):
    objects[C].fill(objects[state])


@launches("cusparseXcsrgeam2Nnz")
def geam_entries(
    _, m: int, n: int, a, a_nnz: int, a_starts, a_columns, b, b_nnz: int, b_starts, b_columns, c,
    starts, nnz
):  # fmt: skip
    A, B = (
        scipy.sparse.csr_array(
            (np.ones(count), vector(columns, count, np.int32), vector(rows, m + 1, np.int32)),
            (m, n),
        )
        for count, rows, columns in [(a_nnz, a_starts, a_columns), (b_nnz, b_starts, b_columns)]
    )
    vector(starts, m + 1, np.int32)[...] = (C := A + B).indptr
    store(nnz, C.nnz, c_int)
    machine.wait()


@launches("cusparse{}csrgeam2")
def sparse_geam(
    t, _, m: int, n: int, alpha, a, a_nnz: int, a_values, a_starts, a_columns, beta, b, b_nnz: int,
    b_values, b_starts, b_columns, c, values, starts, columns
):  # fmt: skip
    def described(nnz, *addresses):
        return Compressed(scipy.sparse.csr_array, (m, n), nnz, addresses, np.int32, t)

    A = described(a_nnz, a_starts, a_columns, a_values).canonical()
    B = described(b_nnz, b_starts, b_columns, b_values).canonical()
    C = _in_pattern(vector(alpha, 1, t)[0] * A + vector(beta, 1, t)[0] * B, _ones(A) + _ones(B))
    described(C.nnz, starts, columns, values).fill(C)


def _ones(A):
    return scipy.sparse.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)


def _in_pattern(A, pattern, alpha=None):
    """α·A, sorted. Unlike SciPy, cuSPARSE keeps the entries that cancel."""
    A.sort_indices()
    if A.nnz < pattern.nnz:
        pattern.sort_indices()
        values = A[pattern.tocoo().coords]
        A = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), A.shape)
    return A if alpha is None else vector(alpha, 1, A.dtype)[0] * A


def _row_of_each_entry(starts, m):
    return np.arange(m).repeat(np.diff(vector(starts, m + 1, np.int32)))


def _writes(value, position, c_type=ctypes.c_size_t):
    """A function that stores a constant through the pointer at this position."""

    def function(*arguments):
        store(arguments[position], value, c_type)

    function.__signature__ = inspect.Signature(
        inspect.Parameter(f"word{i}", inspect.Parameter.POSITIONAL_ONLY)
        for i in range(position + 1)
    )
    return function


#: The functions that ask for the size of a workspace, and the position of the answer.
_WORKSPACES = {
    "SpMV_bufferSize": 9,
    "SpMM_bufferSize": 10,
    "SparseToDense_bufferSize": 4,
    "Csr2cscEx2_bufferSize": 14,
    "Xcsrsort_bufferSizeExt": 6,
    "Xcoosort_bufferSizeExt": 6,
    "SpGEMM_workEstimation": 11,
    **{f"{letter}csrgeam2_bufferSizeExt": 19 for letter in LETTERS},
}
_WITHOUT_EFFECT = """
    cublasDestroy_v2 cublasSetStream_v2 cublasSetPointerMode_v2 cublasSetMathMode
    cusolverDnDestroy cusolverDnSetStream
    cusparseDestroy cusparseSetStream cusparseDestroyMatDescr cusparseSetMatType
    cusparseSetMatIndexBase cusparseSetPointerMode
"""
FUNCTIONS |= {
    **dict.fromkeys(_WITHOUT_EFFECT.split(), succeed),
    **{f"cusparse{name}": _writes(8, position) for name, position in _WORKSPACES.items()},
    **{
        f"cusolverDn{letter}{name}_bufferSize": _writes(8, position, c_int)
        for letter in LETTERS
        for name, position in {"geqrf": 5, "orgqr": 7, "ungqr": 7}.items()
    },
    **dict.fromkeys(["cublasCreate_v2", "cusolverDnCreate"], _writes(1, 0)),
    **dict.fromkeys(["cusparseCreate", "cusparseCreateMatDescr"], _writes(1, 0)),
    **dict.fromkeys(["cublasGetPointerMode_v2", "cublasGetMathMode"], _writes(0, 1, c_int)),
    **dict.fromkeys(["cusparseGetErrorName", "cusparseGetErrorString"], error_text),
    **{f"cusparseDestroy{kind}": destroy for kind in ("SpMat", "SpVec", "DnMat", "DnVec")},
    "cublasGetVersion_v2": _writes(130000, 1, c_int),
    "cusparseGetVersion": _writes(12600, 1, c_int),
    "cusparseCreateCsr": functools.partial(create_compressed, scipy.sparse.csr_array),
    "cusparseCreateCsc": functools.partial(create_compressed, scipy.sparse.csc_array),
    "cusparseSpGEMM_createDescr": lambda handle: create(handle, "no product yet"),
    "cusparseSpGEMM_destroyDescr": destroy,
    "cusparseSpMatGetSize": sparse_size,
    "cusparseCsrSetPointers": set_pointers,
    "cusparseCreateDnMat": create_dense,
    "cusparseCreateDnVec": create_vector,
    "cusparseCreateSpVec": create_sparse_vector,
}


# Thrust is compiled into CuPy, so these replace its wrappers in cupy.cuda.thrust.


def sort(dtype, values, keys, shape):
    vector(values, np.prod(shape), dtype).reshape(shape).sort()


def argsort(dtype, out, values, keys, shape):
    values = vector(values, np.prod(shape), dtype).reshape(shape)
    vector(out, values.size, np.int64)[...] = values.argsort(kind="stable").ravel()


def lexsort(dtype, out, keys, count, n):
    vector(out, n, np.int64)[...] = np.lexsort(vector(keys, count * n, dtype).reshape(count, n))


THRUST = {f.__name__: _counted(f"thrust {f.__name__}", f) for f in (sort, argsort, lexsort)}
