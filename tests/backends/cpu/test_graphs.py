"""The graph kernels and their twins, against SciPy's distances and known graphs."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import poisson
from scipy.sparse.csgraph import connected_components, shortest_path

from krylovqr._backends import Backend, host_backend
from krylovqr._backends.graphs import graph, ones

pytestmark = pytest.mark.host


@pytest.fixture(params=["arrays", "int32", "int64"])
def graph_of(request):
    def build(A):
        pattern = ones(sp.csr_array(A))
        if request.param == "int64":
            pattern.indices, pattern.indptr = (
                pattern.indices.astype(int),
                pattern.indptr.astype(int),
            )
        return graph(pattern, Backend() if request.param == "arrays" else host_backend())

    return build


@pytest.mark.parametrize("seed", range(3))
def test_a_search_finds_its_part_of_the_region_nearest_first(graph_of, seed):
    A = abs(poisson(12)).toarray()
    region = np.random.default_rng(seed).random(144) < 0.7
    start, before = np.flatnonzero(region)[40], region.copy()
    order, ends, boundary = graph_of(A).breadth_first(region, start)
    distances = shortest_path(A * region * region[:, None], unweighted=True, indices=start)
    assert sorted(order) == list(np.flatnonzero(np.isfinite(distances)))
    assert (np.diff(distances[order]) >= 0).all()
    for i, end in enumerate(ends):
        assert set(order[:end]) == set(np.flatnonzero(A[order[: i + 1]].any(axis=0) & region))
    assert boundary == np.count_nonzero(A[order].any(axis=0) & ~region)
    assert (region == before).all()


def test_elimination_leaves_the_core_of_a_graph(graph_of):
    """Two cliques of six, with a chain of ten between them, which shrinks to one edge."""
    A = sp.block_diag([np.ones((6, 6)), sp.eye_array(10), np.ones((6, 6))]).toarray()
    A += np.eye(22, k=1) + np.eye(22, k=-1)
    degrees, rest = graph_of(A).eliminate(3)
    assert list(degrees) == [2] * 10
    assert sp.triu(rest.pattern, 1).nnz == 2 * 15 + 1
    assert connected_components(rest.pattern)[0] == 1
