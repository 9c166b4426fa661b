// Twins are neighbours with the same other neighbours, as the unknowns at one node of a mesh are. An ordering loses
// nothing by taking them as one node (Ashcraft, 1995). Dense rows are left out of it, and go last.
#include "region.hpp"

namespace krylovqr {
namespace {

// For each node, Σ (j + 1)² over it and its neighbours j, which twins share.
std::vector<uint32_t> checksums(const Graph& graph) {
  std::vector<uint32_t> sums(graph.n);
  uint32_t asymmetry = 0;  // uᵀ·G·v − vᵀ·G·u, for v = (1, 2, 3, …) and u = v²
  for (Node i = 0; i < graph.n; ++i) {
    const uint32_t own = i + 1;
    uint32_t u = 0, v = 0, loops = 0;
    for (const uint32_t j : graph.neighbours(i)) u += (j + 1) * (j + 1), v += j + 1, loops += j + 1 == own;
    asymmetry += own * own * v - own * u;
    sums[i] = u + (1 - loops) * own * own;
  }
  require(asymmetry == 0, "the graph to be ordered is not symmetric");
  return sums;
}

class Compressed {
 public:
  Region region;            // with a node for each set of twins, in the order of their first members
  std::vector<Node> dense;  // the rows of more than `most` entries, the shortest first

  // Dropped zeros often spoil the likeness of a node's unknowns. So up to `run` consecutive nodes also make a set, if
  // each shares the fraction `likeness` of its neighbourhood with the first.
  Compressed(Vector<const Offset> starts, Vector<const Node> columns, Offset most, double likeness, int run) {
    const Graph graph(starts, columns);
    std::vector<Node> sets(graph.n, kNone);
    find_twins(graph, most, likeness, run, sets.data());
    merge_twins(graph, sets.data());
    const auto is_shorter = [&](Node i, Node j) { return graph.neighbours(i).size() < graph.neighbours(j).size(); };
    std::stable_sort(dense.begin(), dense.end(), is_shorter);
  }

  // The unknowns, set by set in the region's `order`, and then the dense rows.
  void expand(Vector<const Node> order, Vector<Node> unknowns) const {
    Node* out = unknowns.data();
    for (Node k = 0; k < region.size(); ++k)
      for (const Node i : members_[order(k)]) *out++ = i;
    std::copy(dense.begin(), dense.end(), out);
  }

  // The tree of the unknowns, in postorder, from that of the sets. The dense rows count as full. Returns Σ counts and
  // Σ counts².
  std::pair<double, double> expand_tree(Vector<const Node> order, Vector<const Node> parents, Vector<const Node> counts,
                                        Vector<Node> all_order, Vector<Node> all_parents, Vector<Node> all_counts) const {
    const std::vector<Node> numbers = postorder(parents.data(), region.size(), [&](Node k) { return region.weights[order(k)]; });
    const Node first_dense = dense.empty() ? kNone : Node(region.total_weight);
    double entries = 0, flops = 0;
    const auto write_chain = [&](Span<const Node> unknowns, Node column, Node count, Node parent) {
      for (const Node i : unknowns) {
        entries += count, flops += double(count) * count;
        all_order(column) = i, all_counts(column) = count--, all_parents(column) = column + 1, ++column;
      }
      all_parents(column - 1) = parent;
    };
    for (Node k = 0; k < region.size(); ++k)
      write_chain(members_[order(k)], numbers[k], counts(k) + dense.size(), parents(k) == kNone ? first_dense : numbers[parents(k)]);
    if (!dense.empty()) write_chain({dense.data(), dense.data() + dense.size()}, first_dense, dense.size(), kNone);
    return {entries, flops};
  }

 private:
  void find_twins(const Graph& graph, Offset most, double likeness, int run, Node* sets) {
    const std::vector<uint32_t> sums = checksums(graph);
    std::vector<Node> neighbour_of(graph.n, kNone);
    members_.entries.reserve(graph.n), members_.starts.reserve(graph.n + 1), is_copy_.resize(graph.n);
    const auto is_free = [&](Node i) { return sets[i] == kNone && graph.neighbours(i).size() <= most; };
    for (Node i = 0, set = 0; i < graph.n; ++i) {
      const Span<const Node> row = graph.neighbours(i);
      if (row.size() > most) dense.push_back(i);
      if (!is_free(i)) continue;
      const auto join = [&](Node j) { sets[j] = set, members_.entries.push_back(j); };
      Node size = 0;  // of i's neighbourhood, once that is marked
      const auto join_if_alike = [&](Node j, double share) {
        const Span<const Node> other = graph.neighbours(j);
        if (sums[j] == sums[i] && std::equal(row.begin(), row.end(), other.begin(), other.end()))
          return is_copy_[j] = true, join(j);
        if (std::min(row.size(), other.size()) + 1 < share * std::max(row.size(), other.size())) return;
        if (size == 0) {
          neighbour_of[i] = i, size = 1;
          for (const Node k : row) neighbour_of[k] = i, size += k != i;
        }
        Node shared = neighbour_of[j] == i, own_size = 1;
        for (const Node k : other) own_size += k != j, shared += (k != j) & (neighbour_of[k] == i);
        if (shared >= share * std::max(size, own_size)) join(j);
      };
      join(i);
      for (const Node j : row)
        if ((sums[j] == sums[i]) & (j > i) && is_free(j)) join_if_alike(j, 1);
      for (Node j = i + 1; j < graph.n && j - i < std::min<Offset>(run, row.size() / 6) && sets[j - 1] == set; ++j)
        if (is_free(j)) join_if_alike(j, likeness);
      members_.end_list(), ++set;
    }
  }

  void merge_twins(const Graph& graph, const Node* sets) {
    const Node n = Node(members_.starts.size() - 1);
    region.names.resize(n), region.weights.reserve(n), region.neighbours.starts.reserve(n + 1);
    region.neighbours.entries.reserve(graph.starts[graph.n]), region.halo_neighbours.starts.resize(n + 1);
    std::iota(region.names.begin(), region.names.end(), 0);
    std::vector<Node> met(n + 1), marks(n + 1, kNone);
    Node* const last_met_by = marks.data() + 1;
    for (Node set = 0; set < n; ++set) {
      Node count = 0;
      last_met_by[set] = last_met_by[kNone] = set;
      for (const Node i : members_[set]) {
        if (is_copy_[i]) continue;
        for (const Node j : graph.neighbours(i)) {
          const Node other = sets[j];
          met[count] = other, count += std::exchange(last_met_by[other], set) != set;
        }
      }
      region.neighbours.entries.insert(region.neighbours.entries.end(), met.begin(), met.begin() + count);
      region.end_node(Node(members_[set].size()));
    }
  }

  Lists members_;
  std::vector<uint8_t> is_copy_;  // whether a row is that of its set's first member
};

template <class T> auto view(const std::vector<T>& values) {
  return nb::ndarray<nb::numpy, const T, nb::ndim<1>>(values.data(), {values.size()});
}

const Bindings bindings{[](nb::module_& m) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  nb::class_<Compressed>(m, "Compressed")
      .def(nb::init<Vector<const Offset>, Vector<const Node>, Offset, double, int>(), without_gil)
      .def_ro("region", &Compressed::region)
      .def_prop_ro("dense_rows", [](const Compressed& c) { return c.dense.size(); })
      .def_prop_ro("starts", [](const Compressed& c) { return view(c.region.neighbours.starts); })
      .def_prop_ro("columns", [](const Compressed& c) { return view(c.region.neighbours.entries); })
      .def_prop_ro("weights", [](const Compressed& c) { return view(c.region.weights); })
      .def("expand", &Compressed::expand, without_gil)
      .def("expand_tree", &Compressed::expand_tree, without_gil);
}};

}  // namespace
}  // namespace krylovqr
