import _thread
import threading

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
from scipy.sparse.linalg import splu

from krylovqr._backends import host_backend
from krylovqr._direct.compiled import graph_kernels
from krylovqr._direct.compression import Compressed
from krylovqr._direct.dissection import Dissection
from krylovqr._direct.ordering import fill_reducing, minimum_degree, nested_dissection
from krylovqr._direct.tasks import run_on_threads
from krylovqr._direct.tree import elimination_tree


def chosen(graph):
    return fill_reducing(graph).order


every_ordering = pytest.mark.parametrize("order_of", [minimum_degree, nested_dissection, chosen])


def flops(graph, order):
    assert np.array_equal(np.sort(order), np.arange(graph.shape[0]))
    return elimination_tree(graph, order).flops


def superlu_flops(graph):
    """With SuperLU's multiple minimum degree, counted in its factor."""
    A = sp.csc_array(graph * 1.0 + sp.diags_array(graph.sum(axis=0) + 1.0))
    L = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    return np.square(np.diff(L.indptr), dtype=float).sum()


@pytest.mark.parametrize("seed", range(30))
def test_any_graph_gets_about_the_fill_of_superlu_or_less(seed):
    graph = motley_graph(np.random.default_rng(seed))
    reference = superlu_flops(graph)
    assert flops(graph, minimum_degree(graph)) <= 1.5 * reference
    assert flops(graph, chosen(graph)) <= 3 * reference
    assert flops(graph, nested_dissection(graph)) <= 4 * reference


@every_ordering
@pytest.mark.parametrize("n", [0, 1, 2, 300])
@pytest.mark.parametrize("fill", [np.zeros, np.ones])
def test_empty_and_complete_graphs(order_of, n, fill):
    assert sorted(order_of(sp.csr_array(fill((n, n))))) == list(range(n))


@pytest.mark.parametrize("flop_cost", [0.001, 1e9])
@pytest.mark.parametrize("seed", range(20))
def test_each_column_fits_its_count_and_its_parent(seed, flop_cost):
    graph = motley_graph(np.random.default_rng(seed))
    n, (order, parents, counts, entries, tree_flops) = (
        graph.shape[0],
        fill_reducing(graph, flop_cost),
    )
    L = np.triu(graph[order][:, order].toarray()) | np.eye(n, dtype=bool)  # transposed
    sizes = np.ones(n, int)
    for j, parent in enumerate(parents):
        assert L[j].sum() <= counts[j]
        if parent < 0:
            assert counts[j] == 1
            continue
        assert j < parent
        assert not L[j, j + 1 : parent].any()
        assert counts[j] <= counts[parent] + 1
        L[parent, parent:] |= L[j, parent:]
        sizes[parent] += sizes[j]
    firsts = np.arange(n) - sizes + 1
    assert (firsts[parents] <= firsts)[parents >= 0].all()  # a postorder
    assert (entries, tree_flops) == (counts.sum(), np.square(counts, dtype=float).sum())
    assert entries <= 1.1 * elimination_tree(graph, order).entries + graph.nnz


def test_the_counts_of_a_plain_mesh_are_exact():
    graph = grid(40, 40)
    tree = fill_reducing(graph)
    assert tree.flops == flops(graph, tree.order)


def test_minimum_degree_leaves_no_fill_in_a_tree():
    rng = np.random.default_rng(0)
    children = np.arange(1, 3000)
    tree = shuffled(from_edges(children, rng.integers(children), 3000), rng)
    assert elimination_tree(tree, minimum_degree(tree)).entries == 2 * 3000 - 1


@pytest.mark.parametrize(
    ("make", "metis"),  # the flops that METIS 5.2 leaves
    [
        (lambda: grid(100, 100), 1.0e7),
        (lambda: grid(20, 20, 20), 2.1e8),
        (lambda: symmetric(sp.kron(path(16), sp.kron(path(16), path(16)))), 1.0e8),
        (lambda: tetrahedra(5000), 1.7e8),
    ],
)
def test_dissection_is_as_good_as_metis(make, metis):
    graph = shuffled(make(), np.random.default_rng(0))
    assert flops(graph, nested_dissection(graph)) <= 1.15 * metis


@every_ordering
def test_dense_rows_go_last(order_of):
    border = sp.csr_array(np.ones((2, 900)))
    graph = symmetric(sp.block_array([[None, border], [border.T, grid(30, 30)]]))
    assert set(order_of(graph)[-2:]) == {0, 1}


def test_many_moderately_long_rows_go_last_too():
    hubs = np.arange(40) * 7
    spokes = np.random.default_rng(0).integers(3600, size=40 * 150)
    graph = symmetric(grid(60, 60) + from_edges(hubs.repeat(150), spokes, 3600))
    assert set(chosen(graph)[-40:]) == set(hubs)


def test_a_mesh_among_many_trivial_rows_has_no_dense_rows():
    mesh = sp.kron(grid(20, 20), np.ones((3, 3)))
    graph = symmetric(sp.block_diag([mesh, sp.csr_array((20_000, 20_000))]))
    assert Compressed(graph).region.weight == graph.shape[0]


def test_twins_are_found_in_any_numbering():
    graph = shuffled(symmetric(sp.kron(grid(9, 9), np.ones((3, 3)))), np.random.default_rng(0))
    assert Compressed(graph).region.size == 81


def test_a_nodes_unknowns_stay_together_when_zeros_are_dropped():
    stencil = symmetric(sp.kron(path(8), sp.kron(path(8), path(8))))
    upper = sp.triu(sp.kron(stencil * 1.0, np.ones((3, 3))), format="coo")
    upper.data[np.random.default_rng(0).random(upper.nnz) < 0.05] = 0
    assert Compressed(stencil).region.size == 512
    assert 512 <= Compressed(symmetric(upper)).region.size < 540


def test_an_unsymmetric_pattern_is_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        minimum_degree(sp.csr_array(sp.triu(grid(5, 5))))


@pytest.fixture
def set_threads(monkeypatch):
    return lambda count: monkeypatch.setattr(host_backend(), "threads", count)


@pytest.mark.parametrize("order_of", [nested_dissection, lambda G: fill_reducing(G, 8).order])
def test_threads_and_index_types_do_not_change_the_order(order_of, set_threads):
    graph = grid(22, 22, 22)
    set_threads(1)
    alone = order_of(graph)
    set_threads(3)
    graph.indices, graph.indptr = graph.indices.astype(np.int64), graph.indptr.astype(np.int64)
    assert np.array_equal(order_of(graph), alone)


def test_few_flops_do_not_pay_for_a_dissection(monkeypatch, set_threads):
    set_threads(2)
    monkeypatch.delattr(Dissection, "start")
    graph = grid(120, 120)
    assert np.array_equal(chosen(graph), minimum_degree(graph))


def test_a_solid_is_dissected():
    graph = symmetric(sp.kron(tetrahedra(4000), np.ones((3, 3))))
    assert fill_reducing(graph).flops < 0.8 * flops(graph, minimum_degree(graph))


def test_a_narrow_neck_does_not_hide_the_solids_beside_it():
    solid = grid(14, 14, 14)
    n = solid.shape[0]
    chain = sp.block_diag([solid] * 4) + from_edges(*np.arange(3) * n + [[0], [n + 1]], 4 * n)
    graph = symmetric(sp.kron(chain, np.ones((4, 4))))
    assert fill_reducing(graph).flops < 0.9 * flops(graph, minimum_degree(graph))


def test_a_graph_without_small_separators_is_no_worse_for_the_attempt():
    graph = random_graph(5000, 15000, np.random.default_rng(0))
    assert fill_reducing(graph).flops <= flops(graph, minimum_degree(graph))


@pytest.mark.parametrize("name", ["minimum_degree", "level_cut", "multilevel_cut", "split"])
def test_ctrl_c_stops_the_kernels(name, monkeypatch, set_threads):
    set_threads(1)
    kernels, ended = graph_kernels(), []
    kernel, heard = getattr(kernels, name), threading.Event()

    def interrupted(*arguments):
        ended.append(threading.current_thread())
        _thread.interrupt_main()
        heard.wait(60)
        try:
            return kernel(*arguments)
        except kernels.Stopped as error:
            ended.append(error)
            raise

    monkeypatch.setattr(kernels, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        fill_reducing(grid(120, 120), 1e9)
    heard.set()
    ended[0].join(60)
    assert not ended[0].is_alive()
    assert "stopped" in str(ended[1])


def test_an_error_on_a_thread_reaches_the_caller():
    def failing():
        raise MemoryError

    with pytest.raises(MemoryError):
        run_on_threads(lambda: [list, failing, list], 2)


def test_a_process_that_may_start_no_threads_still_orders(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    graph = grid(120, 120)
    expected = chosen(graph)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert np.array_equal(chosen(graph), expected)
