"""The compiled sparse operations of a set-up, against their twins in SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import random_array

from krylovqr import gallery
from krylovqr._backends import host_backend
from krylovqr._backends.host_sparse import SparseArrays, TooManyEntries, host_sparse

TWINS = compiled, reference = host_sparse(), SparseArrays()
pytestmark = [
    pytest.mark.host,
    pytest.mark.skipif(type(compiled) is SparseArrays, reason="needs the compiled kernels"),
]


@st.composite
def matrices(draw):
    """Square but for some ghost columns, with mostly negative couplings and some empty rows."""
    n, ghosts = 2 * draw(st.integers(1, 25)), 2 * draw(st.integers(0, 2))
    dtype, seed = draw(st.sampled_from([float, complex])), draw(st.integers(0, 999))
    density = draw(st.floats(0.02, 0.6))
    A = -sp.random_array((n, n + ghosts), density=density, dtype=dtype, rng=seed).tocsr()
    A.data += 0.2
    return sp.csr_array(A + sp.diags_array(abs(A).sum(axis=1), shape=A.shape))


def assert_twins_agree(name, *arguments):
    ours, theirs = (getattr(twin, name)(*arguments) for twin in TWINS)
    for a, b in zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]:
        a, b = (V.toarray() if sp.issparse(V) else V for V in (a, b))
        assert_allclose(a, b, rtol=1e-12, atol=1e-12)


@settings(max_examples=40)
@given(matrices())
def test_algebra(A):
    n, width = A.shape
    P = sp.random_array((width, 7), density=0.3, rng=0).tocsr()
    R = sp.random_array((5, n), density=0.3, rng=1).tocsr()
    twice = sp.csr_array((A.data.repeat(2), A.indices.repeat(2), 2 * A.indptr), A.shape)
    assert_twins_agree("canonical", twice)
    assert_twins_agree("canonical", twice, np.random.default_rng(0).permutation(n))
    assert_twins_agree("add", A, sp.eye_array(n, width, k=1, format="csr"))
    assert_twins_agree("multiply", A, P)
    assert_twins_agree("multiply", R, A, P)
    assert_twins_agree("transpose", A)
    assert_twins_agree("times", A, random_array(width))
    assert_twins_agree("times", A, np.asfortranarray(random_array((width, 3)) * (1 + 2j)))
    assert_twins_agree("scale", A, random_array(n), random_array(width), random_array(n, seed=1))
    assert_twins_agree("breadth_first", A)
    assert_twins_agree("block_traces", A, 2, np.arange(width))


@settings(max_examples=40)
@given(matrices(), st.floats(0.1, 0.6))
def test_coarsening(A, threshold):
    assert_twins_agree("summarize", A)
    rows = reference.summarize(A)
    strengths = np.sqrt(rows.heaviest * abs(rows.diagonal))
    assert_twins_agree("aggregate", A, rows.diagonal, strengths, threshold)
    labels = np.random.default_rng(0).integers(-1, 4, A.shape[1])
    assert_twins_agree("interpolate", A, rows, labels, 4, threshold * rows.heaviest, 1.5, 0.1)


@pytest.mark.parametrize("twin", TWINS, ids=["compiled", "reference"])
def test_a_product_stops_at_its_limit(twin):
    column = sp.csr_array(np.ones((40, 1)))
    assert twin.multiply(column, column.T.tocsr(), limit=1600).nnz == 1600
    with pytest.raises(TooManyEntries):
        twin.multiply(column, column.T.tocsr(), limit=1599)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_are_taken_into_another_precision(dtype):
    X, rows, out = random_array((50, 3)), np.arange(40)[::-1], np.empty((40, 3), dtype)
    compiled.take_rows(X, rows, out)
    assert_array_equal(out, X[rows].astype(dtype))


def test_threads_share_a_product_that_outgrows_its_room(monkeypatch):
    monkeypatch.setattr(host_backend(), "threads", 3)
    A = gallery.poisson((200, 200))
    hub = sp.csr_array((np.ones(2000), np.arange(2000), np.append(0, [2000] * 40_000)), A.shape)
    spokes = sp.csr_array(A + hub.T)
    assert abs(compiled.multiply(spokes, A + hub) - spokes @ (A + hub)).max() == 0
    assert (compiled.transpose(spokes) != spokes.T).nnz == 0
