// The elimination tree of a symmetric pattern, and the number of entries in each column of its factor L.
// Column k of L belongs to node order[k] of the graph.
#include <numeric>

#include "graph.hpp"

namespace krylovqr {
namespace {

// Liu (1986): k becomes the parent of the root of each tree that holds an earlier neighbour.
std::vector<Node> find_parents(const Graph& graph, const Node* order) {
  const std::vector<Node> position = inverse_permutation(order, graph.n);
  std::vector<Node> parents(graph.n, kNone), ancestors(graph.n, kNone);
  for (Node k = 0; k < graph.n; ++k) {
    graph.prefetch(order, k);
    for (const Node neighbour : graph.neighbours(order[k])) {
      for (Node i = position[neighbour]; i < k;) {
        const Node above = std::exchange(ancestors[i], k);  // shortens the next climb
        if (above == kNone) parents[i] = k;
        i = above == kNone ? k : above;
      }
    }
  }
  return parents;
}

// Gilbert, Ng and Peyton (1994). Row i of L is a subtree with root i, whose leaves are among i's neighbours. Put
// its weight on each leaf, and take it off above i and where the paths from consecutive leaves meet: then the sum
// over the descendants of j is the weight of the rows that column j has.
void count_columns(const Graph& graph, const Node* order, const Node* parents, const Node* weights, Node* counts) {
  struct Row { Node last_neighbour = kNone, last_leaf = kNone; };
  const Node n = graph.n;
  const std::vector<Node> position = inverse_permutation(order, n);
  std::vector<Node> first_descendant(n), sets(n);
  std::vector<Row> rows(n);
  std::iota(first_descendant.begin(), first_descendant.end(), 0);
  std::iota(sets.begin(), sets.end(), 0);
  const auto weight = [&](Node node) { return weights ? weights[node] : 1; };
  const auto unfinished_ancestor = [&](Node i) {
    while (sets[i] != i) i = sets[i] = sets[sets[i]];
    return i;
  };
  std::fill_n(counts, n, 0);
  for (Node j = 0; j < n; ++j) {
    graph.prefetch(order, j);
    const Node first = first_descendant[j], parent = parents[j];
    if (first == j) counts[j] += weight(order[j]);  // row j is its diagonal alone
    for (const Node neighbour : graph.neighbours(order[j])) {
      const Node i = position[neighbour];
      if (i <= j || std::exchange(rows[i].last_neighbour, j) >= first) continue;
      const Node previous = std::exchange(rows[i].last_leaf, j);
      counts[j] += weight(neighbour);
      if (previous != kNone) counts[unfinished_ancestor(previous)] -= weight(neighbour);
    }
    if (parent == kNone) continue;
    counts[parent] += counts[j] - weight(order[j]);
    first_descendant[parent] = std::min(first_descendant[parent], first);
    sets[j] = parent;
  }
}

// Turns `order` into a postorder with the same fill. `weights` may be empty.
void elimination_tree(Vector<const Offset> starts, Vector<const Node> columns, Vector<const Node> weights,
                      Vector<Node> order, Vector<Node> parents, Vector<Node> counts) {
  nb::gil_scoped_release released;
  const Graph graph(starts, columns);
  const std::vector<Node> given(order.data(), order.data() + graph.n);
  const std::vector<Node> above = find_parents(graph, given.data());
  const std::vector<Node> numbers = postorder(above.data(), graph.n, [](Node) { return 1; });
  for (Node k = 0; k < graph.n; ++k) {
    order(numbers[k]) = given[k];
    parents(numbers[k]) = above[k] == kNone ? kNone : numbers[above[k]];
  }
  count_columns(graph, order.data(), parents.data(), weights.size() ? weights.data() : nullptr, counts.data());
}

const Bindings bindings{[](nb::module_& m) { m.def("elimination_tree", &elimination_tree); }};

}  // namespace
}  // namespace krylovqr
