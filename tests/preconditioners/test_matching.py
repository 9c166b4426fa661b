"""Matchings of rows with columns, against SciPy's on small matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import poisson
from scipy.sparse.csgraph import structural_rank

from krylovqr._factors.matching import heaviest_matching, largest_matching


@pytest.mark.parametrize("seed", range(20))
def test_the_largest_matching_has_the_structural_rank(seed):
    rng = np.random.default_rng(seed)
    A = sp.random_array(rng.integers(1, 30, 2), density=seed / 100, rng=rng, format="csr")
    columns = largest_matching(A)
    rows = np.flatnonzero(columns >= 0)
    assert len(set(columns[rows])) == len(rows) == structural_rank(A)
    assert A.toarray()[rows, columns[rows]].all()


def test_the_heaviest_matching_finds_the_diagonal_of_a_shuffled_mesh():
    order = np.random.default_rng(0).permutation(100**2)
    np.testing.assert_array_equal(heaviest_matching(sp.csr_array(poisson(100))[order]), order)
