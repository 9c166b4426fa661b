"""The cheap questions about a matrix, on matrices whose answers are known by construction."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from problems import DTYPES, random_array

from krylovqr import gallery
from krylovqr._api.operators import checked_square
from krylovqr._matrix import numbering, structure


def matrix(A):
    return checked_square(A, "A")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 300])
def test_symmetry_is_seen_in_any_units(dtype, n):
    C = sp.random_array((n, n), density=min(1, 5 / n), dtype=dtype, rng=0) + sp.eye_array(n)
    D = sp.diags_array(10 ** (3 * random_array(n)))
    transposed = "symmetric" if np.dtype(dtype).kind == "c" else "hermitian"
    for A, expected in (C + C.conj().T, "hermitian"), (C + C.T, transposed), (C, "nonsymmetric"):
        assert matrix(sp.csr_array(D @ A @ D, dtype=dtype)).symmetry == expected


def test_one_fixed_row_is_unsymmetric():
    A = gallery.poisson((100, 100)).tolil()
    A[5050] = np.arange(10_000) == 5050
    assert matrix(A).symmetry == "nonsymmetric"


@pytest.mark.parametrize("size", range(1, 7))
def test_node_size_is_that_of_the_blocks(size):
    A = sp.csr_array(sp.kron(gallery.poisson((12, 10)), np.ones((size, size))))
    assert matrix(A).node_size == size


@pytest.mark.parametrize("fields", [1, 2, 3])
def test_fields_that_follow_one_another_are_counted(fields):
    grid = gallery.poisson((12, 12))
    A = sp.csr_array(sp.kron(np.ones((fields, fields)), grid))
    assert structure.field_count(matrix(A).shard) == fields
    assert structure.field_count(matrix(gallery.poisson((fields, 12, 12))).shard) == 1
    order = numbering.interleaved_order(matrix(A).shard, fields)
    assert (A[order][:, order] != sp.kron(grid, np.ones((fields, fields)))).nnz == 0


def test_neighbours_with_much_in_common_are_not_one_node():
    line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(10, 10))
    hexahedra = sp.kron(sp.kron(line, line), line)
    assert matrix(sp.csr_array(sp.kron(hexahedra, np.ones((3, 3))))).node_size == 3
    band = sp.diags_array([1.0] * 81, offsets=range(-40, 41), shape=(600, 600))
    assert matrix(sp.csr_array(band)).node_size == 1


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_shuffled_grid_is_put_back_in_a_narrow_band(nodes):
    grid, order = gallery.poisson((150, 150)), np.random.default_rng(0).permutation(22_500)
    block = np.ones((nodes, nodes))
    A, shuffled = (sp.csr_array(sp.kron(S, block)) for S in (grid, grid[order][:, order]))
    assert not numbering.is_badly_numbered(A, nodes)
    assert numbering.is_badly_numbered(shuffled, nodes)

    order = numbering.locality_order(shuffled, nodes)
    mended, X = matrix(shuffled).renumbered(order).array, random_array((len(order), 3))
    assert (mended != shuffled[order][:, order]).nnz == 0
    assert abs(np.subtract(*mended.nonzero())).max() <= 4 * 150 * nodes
    assert matrix(mended).node_size == nodes
    assert_array_equal(numbering.permuted_rows(X, order), X[order])


@settings(max_examples=30)
@given(st.integers(3, 8), st.integers(0, 99), st.integers(-200, 200), st.sampled_from([0, 1j]))
def test_symmetry_is_judged_at_any_scale(n, seed, exponent, imaginary):
    real, other = np.random.default_rng(seed).uniform(1, 2, (2, n, n))
    A = (real + imaginary * other) * 10.0**exponent
    A = A + A.conj().T
    A[0, 0] *= 1e30  # a penalty on the diagonal must not hide the other rows
    assert matrix(sp.csr_array(A)).symmetry == "hermitian"
    A[1, 2] *= 1 + 1e-3
    assert matrix(sp.csr_array(A)).symmetry == "nonsymmetric"
