"""Each C++ kernel against the array backend, on every instruction set of this machine."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import DTYPES, random_array

from krylovqr._backends import Backend, host_backend
from krylovqr._backends.cpu import CpuBackend, instruction_sets

pytestmark = pytest.mark.host
reference = Backend()

# (blocks, n, groups, b): around the vector widths, the tile depths and the threading threshold
SHAPES = [
    (1, 0, 1, 3), (2, 1, 1, 1), (1, 7, 2, 2), (1, 20011, 1, 1), (31, 1531, 1, 1), (6, 997, 2, 1),
    (5, 1201, 3, 1), (9, 803, 8, 1), (4, 611, 13, 1), (7, 1000, 16, 1), (3, 301, 37, 1),
    (1, 3001, 1, 5), (1, 2999, 1, 16), (1, 1003, 2, 8), (1, 517, 3, 7), (1, 771, 1, 29),
    (1, 415, 1, 70), (3, 900, 3, 2), (4, 701, 2, 3), (2, 333, 1, 17), (1, 5003, 4, 1),
    (1, 1207, 5, 1), (1, 999, 1, 3), (1, 1101, 3, 4), (1, 803, 1, 4), (1, 650, 1, 7), (1, 9, 33, 2),
    (4, 405, 2, 8), (3, 301, 1, 13),
]  # fmt: skip


@pytest.fixture(params=instruction_sets())
def cpu(request):
    backend = CpuBackend(request.param)
    before, backend.threads = backend.threads, 3
    yield backend
    backend.threads = before


def assert_close(actual, expected, dtype):
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=100 * np.finfo(dtype).eps * scale)


def tall(cpu, shape, dtype, seed):
    V = cpu.empty(shape, dtype)
    V[...] = random_array(shape, dtype, seed)
    return V


def small(shape, dtype, seed):
    return random_array(shape, np.promote_types(dtype, np.float64), seed)


def triangles(groups, m, dtype, seed):
    return np.triu(small((groups, m, m), dtype, seed), 1) / m + np.diag(np.linspace(1, 2, m))


def banded(n, dtype, reach=40):
    """Unsorted, with duplicates and empty rows."""
    rng = np.random.default_rng(n)
    lengths = rng.integers(0, 9, n)
    rows = np.repeat(np.arange(n), lengths)
    columns = np.clip(rows + rng.integers(-reach, reach + 1, len(rows)), 0, n - 1)
    values = random_array(len(rows), dtype, 1) / 3
    return sp.csr_array((values, columns, np.r_[0, lengths.cumsum()]), shape=(n, n))


def test_the_compiled_kernels_are_the_default():
    assert host_backend().name == "cpu"
    assert host_backend().instruction_set == instruction_sets()[0]


@pytest.mark.parametrize("types", ["dd", "df", "fd", "DF", "FD"])
def test_copy_between_precisions_and_clear(cpu, types):
    for _, n, groups, b in SHAPES:
        X, out = (tall(cpu, (n, groups * b), dtype, seed) for seed, dtype in enumerate(types))
        cpu.copy(X, out)
        np.testing.assert_array_equal(out, X.astype(out.dtype))
        cpu.clear(out)
        assert not out.any()


@pytest.mark.parametrize("dtype", DTYPES)
def test_inner(cpu, dtype):
    for blocks, n, groups, b in SHAPES:
        U = tall(cpu, (blocks, n, groups * b), dtype, 0)
        for V in (U, U[-1], tall(cpu, U.shape, dtype, 1), tall(cpu, (2, n, groups), dtype, 2)):
            assert_close(cpu.inner(U, V, groups), reference.inner(U, V, groups), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_solve_and_gram(cpu, dtype):
    for blocks, n, groups, b in SHAPES:
        V = tall(cpu, (blocks, n, groups * b), dtype, 0)
        factors = [triangles(groups, blocks * b, dtype, seed) for seed in (1, 2)]
        expected, Q = np.empty_like(V), np.empty_like(V)
        G = reference.solve_gram(V, factors, expected)
        assert_close(cpu.solve_gram(V, factors), G, dtype)
        assert_close(cpu.solve_gram(V, factors, Q), G, dtype)
        assert_close(Q, expected, dtype)
        cpu.solve(V, factors, V)
        np.testing.assert_array_equal(V, Q)


def test_nan_never_reaches_an_earlier_column(cpu):
    V = tall(cpu, (7, 500, 3), np.float64, 0)
    V[5, 17, 1] = np.nan
    G = cpu.solve_gram(V, [triangles(3, 7, np.float64, 1)])
    assert np.isfinite(G[[0, 2]]).all()
    assert np.isfinite(G[1, :5, :5]).all()
    assert np.isnan(G[1, 5, 5])


@pytest.mark.parametrize("dtype", DTYPES)
def test_combine(cpu, dtype):
    for blocks, n, groups, b in SHAPES:
        for outputs in {1, blocks}:
            C = small((groups, blocks * b, outputs * b), dtype, 1)
            V, Y = (tall(cpu, (count, n, groups * b), dtype, count) for count in (blocks, outputs))
            expected = np.empty_like(Y)
            reference.combine(V, C, expected, add=Y)
            cpu.combine(V, C, Y, add=Y)
            assert_close(Y, expected, dtype)
            reference.combine(V, C, expected)
            out = V[blocks // 2 :][:1] if outputs == 1 else V
            cpu.combine(V, C, out)
            assert_close(out, expected, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_fused_steps_of_cg(cpu, dtype):
    for _, n, groups, b in SHAPES[1:]:
        A = banded(n, dtype)
        A = sp.csr_array(A + A.conj().T + sp.eye_array(n, dtype=dtype))  # lest SᴴAS cancel to noise
        C, D = small((2, groups, b, b), dtype, 1)
        outcomes = []
        for backend in (cpu, reference):
            X, S, Z, AS = (tall(cpu, (n, groups * b), dtype, seed) for seed in range(4))
            curvature = backend.product_inner(backend.matrix(A, dtype), S, AS, groups)
            gram = backend.combine_gram(AS, C, Z)
            backend.advance(X, S, Z, C, D)
            outcomes.append((curvature, gram, X, S, Z))
        for actual, expected in zip(*outcomes, strict=True):
            assert_close(actual, expected, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("real_matrix", [False, True])
def test_product_and_add(cpu, dtype, real_matrix):
    A = banded(2503, np.float64 if real_matrix else dtype)[:2101]
    c = (0.5 - 2j) if np.dtype(dtype).kind == "c" else -0.5
    for k in (1, 2, 3, 4, 5, 8, 13, 16, 24, 33, 70):
        X = tall(cpu, (2503, k), dtype, 0)
        for count in range(4):
            outcomes = []
            for backend in (cpu, reference):
                blocks = [tall(cpu, (2101, k), dtype, seed) for seed in range(3)]
                terms = [(c * (i + 1), Y) for i, Y in enumerate(blocks[:count])]
                backend.product(backend.matrix(A, dtype), X, blocks[0], c, terms)
                backend.add(blocks[1], [(2, blocks[0]), *terms])
                outcomes.append(blocks[1])
            assert_close(*outcomes, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(9011, 9011), (5000, 4990), (1000, 1300)])
def test_product_by_diagonals(cpu, dtype, shape):
    """Diagonals with holes, each entry split in two, and a few slices spoilt by strays."""
    rng, offsets = np.random.default_rng(0), [-70, -1, 0, 2, 33]
    values = rng.standard_normal((5, shape[1])) * (rng.random((5, shape[1])) < 0.9)
    A = sp.csr_array(sp.dia_array((values, offsets), shape=shape))
    A = sp.csr_array(A + sp.random_array(shape, density=0.06 / shape[1], rng=rng))
    A = sp.csr_array((A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr), shape=shape)
    matrix = cpu.matrix(A, dtype)
    assert matrix.by_diagonals
    cases = [(k, dtype, 2) for k in (*range(1, 10), 16, 21, 70)]
    for k, kind, alpha in cases + [(k, np.promote_types(dtype, "F"), 2j) for k in (1, 3, 5)]:
        X, out = tall(cpu, (shape[1], k), kind, 0), tall(cpu, (shape[0], k), kind, 1)
        expected = alpha * (A @ X) - out
        cpu.product(matrix, X, out, alpha, [(-1, out)])
        assert_close(out, expected, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("density", [0, 2e-5, 1e-3], ids=["stencil", "strays", "padded"])
def test_matrices_of_one_pattern_share_a_layout_but_not_their_values(cpu, dtype, density):
    """With wide groups, the chunks of `product_inner` end within slices."""
    n, rng = 3001, np.random.default_rng(0)
    A = sp.diags_array([1.0] * 5, offsets=[-50, -1, 0, 1, 50], shape=(n, n))
    A = sp.csr_array(A + sp.random_array((n, n), density=density, rng=rng))
    first = cpu.matrix(A, np.dtype(float))
    first.compiled_for(np.empty((n, 1)))
    A = sp.csr_array((rng.standard_normal(A.nnz), A.indices, A.indptr))
    second = cpu.matrix(A, np.dtype(dtype), like=first)
    assert second.pattern is first.pattern
    assert bool(second.by_diagonals) == (density < 1e-3)
    for k, groups in (1, 1), (3, 3), (35, 1), (70, 2), (150, 3):
        X, out = tall(cpu, (n, k), dtype, 0), tall(cpu, (n, k), dtype, 1)
        cpu.product_inner(second, X, out, groups)
        assert_close(out, A @ X, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "widths"), [(2503, range(1, 10)), (200_002, [4, 5])])
def test_product_by_padded_slices(cpu, dtype, n, widths):
    """It begins with empty rows, some rows are too long to pad, and a large X is fetched ahead."""
    A = banded(n, dtype, reach=n // 2)
    long_rows = sp.eye_array(n, 1, k=-50) + sp.eye_array(n, 1, k=-n // 2)
    A = sp.vstack([sp.csr_array((6, n)), A + long_rows @ sp.csr_array(np.arange(n)[None] < 40)])
    matrix = cpu.matrix(sp.csr_array(A), dtype)
    for k in widths:
        X, out = tall(cpu, (n, k), dtype, 0), tall(cpu, (n + 6, k), dtype, 1)
        expected = 2 * (A @ X) - out
        cpu.kernels.product(matrix.padded, X, out, 2, [(-1, out)])
        assert_close(out, expected, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_product_with_a_block_beyond_the_cache(cpu, dtype):
    """It fetches ahead, up to the last entries of A."""
    A, X = banded(40_001, dtype, reach=20_000), tall(cpu, (40_001, 21), dtype, 0)
    out = X.copy()
    cpu.product(cpu.matrix(A, dtype), X, out, 2, [(-1, out)])
    assert_close(out, 2 * (A @ X) - X, dtype)


def test_product_with_64_bit_indices(cpu):
    A, X = banded(300, np.float64), tall(cpu, (300, 3), np.float64, 0)
    matrix = cpu.kernels.Matrix(A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data)
    out = np.empty_like(X)
    cpu.kernels.product(matrix, X, out, 1, [])
    assert_close(out, A @ X, np.float64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("n", "reach"), [(50, 3), (12007, 0), (12007, 33), (12007, 700), (9001, 9000)]
)
def test_recurrence(cpu, dtype, n, reach):
    A = banded(n, dtype, reach)
    coefficients = small((19, 3), dtype, 2) / 2
    coefficients[::2, 2] = 0
    for k in (1, 5):
        K, expected = (tall(cpu, (20, n, k), dtype, 0) for _ in range(2))
        cpu.recurrence(cpu.matrix(A, dtype), K, coefficients)
        reference.recurrence(reference.matrix(A, dtype), expected, coefficients)
        for actual, wanted in zip(K, expected, strict=True):
            assert_close(actual / np.abs(wanted).max(), wanted / np.abs(wanted).max(), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "nonzeros"), [(97, 1), (67, 8)])
def test_count_sketch(cpu, dtype, rows, nonzeros):
    for blocks, n, groups, b in SHAPES:
        arguments = (tall(cpu, (blocks, n, groups * b), dtype, 0), 2**63 + 5, rows, nonzeros, 2**33)
        assert_close(cpu.count_sketch(*arguments), reference.count_sketch(*arguments), dtype)


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("shape", [(512, 3), (2, 700, 5), (300, 0)])
def test_largest_sees_every_row(shape, dtype):
    cpu = host_backend()
    V = tall(cpu, shape, dtype, 0)
    V[..., -1, :1], V[..., 257, 1:2] = -9, np.nan
    np.testing.assert_array_equal(cpu.largest(V), reference.largest(V))
