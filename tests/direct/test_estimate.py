import numpy as np
import pytest
import scipy.sparse as sp
from patterns import (
    from_edges,
    grid,
    motley_graph,
    path,
    random_graph,
    shuffled,
    symmetric,
    tetrahedra,
)

from krylovqr._direct.estimate import estimated_fill
from krylovqr._direct.ordering import fill_reducing


def bordered(graph):
    border = sp.csr_array(np.ones((2, graph.shape[0])))
    return sp.block_array([[graph, border.T], [border, None]])


GRAPHS = {
    "square": lambda: grid(90, 90),
    "cube": lambda: grid(18, 18, 18),
    "bar": lambda: grid(200, 6, 6),
    "slab": lambda: grid(50, 50, 3),
    "wide stencil": lambda: sp.kron(path(14), sp.kron(path(14), path(14))),
    "tetrahedra": lambda: tetrahedra(3000),
    "dense rows": lambda: bordered(grid(70, 70)),
    "many components": lambda: sp.block_diag([grid(7, 7, 7)] * 20),
    "a cube among crumbs": lambda: sp.block_diag(
        [sp.eye_array(9000), path(3000), grid(14, 14, 14)]
    ),
    "tree": lambda: from_edges(np.arange(1, 5000), np.arange(4999) // 3, 5000) + sp.eye_array(5000),
    "expander": lambda: random_graph(3000, 9000, np.random.default_rng(0)),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_it_is_near_what_the_ordering_leaves(name):
    graph = shuffled(symmetric(GRAPHS[name]()), np.random.default_rng(0)).sorted_indices()
    fill, tree = estimated_fill(graph), fill_reducing(graph)
    slack = 2 if name == "tetrahedra" else 1  # long edges on the hull widen the fronts
    assert 1 / 5 < fill.flops / tree.flops < 5 * slack
    assert 1 / 3 < fill.entries / tree.entries < 3 * slack
    assert estimated_fill(graph, is_symmetric=True) == fill


def test_one_triangle_counts_as_both():
    cube = grid(12, 12, 12)
    assert estimated_fill(sp.csr_array(sp.tril(cube))) == estimated_fill(cube)


def test_the_order_of_the_rows_hardly_matters():
    cube = grid(14, 14, 14)
    mixed = cube[np.random.default_rng(0).permutation(14**3)]
    assert 1 / 2 < estimated_fill(mixed).flops / estimated_fill(cube).flops < 2


@pytest.mark.parametrize("seed", range(30))
def test_any_pattern_gets_figures_that_a_factor_could_have(seed):
    rng = np.random.default_rng(seed)
    A = motley_graph(rng) * 1.0
    A.data[rng.random(A.nnz) < rng.choice([0, 0.5])] = 0
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    n, (entries, flops) = A.shape[0], estimated_fill(A)
    assert A.nnz / 2 <= entries <= n * (n + 1) / 2
    assert flops <= n * entries * 2


@pytest.mark.parametrize("n", [0, 1, 2, 50])
def test_diagonal_and_full_matrices(n):
    assert estimated_fill(sp.csr_array(np.eye(n))) == (n, n)
    assert estimated_fill(sp.csr_array(np.ones((n, n)))).entries == n * (n + 1) / 2
