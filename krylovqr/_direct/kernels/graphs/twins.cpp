// Twins are neighbours with the same other neighbours, as the unknowns at one node of a mesh are. An ordering loses
// nothing by taking them as one node (Ashcraft, 1995).
#include "region.hpp"

namespace krylovqr {
namespace {

// For each node, Σ (j + 1)² over it and its neighbours j, which twins share.
std::vector<uint32_t> checksums(const Graph& graph) {
  std::vector<uint32_t> sums(graph.n);
  uint32_t asymmetry = 0;  // uᵀ·G·v − vᵀ·G·u, for v = (1, 2, 3, …) and u = v²
  for (Node i = 0; i < graph.n; ++i) {
    const uint32_t own = i + 1;
    uint32_t u = 0, v = 0;
    for (const uint32_t j : graph.neighbours(i)) {
      const uint32_t other = j + 1 == own ? 0 : j + 1;
      u += other * other, v += other;
    }
    asymmetry += own * own * v - own * u;
    sums[i] = u + own * own;
  }
  require(asymmetry == 0, "the graph to be ordered is not symmetric");
  return sums;
}

// Numbers the sets of twins in the order of their first members, and returns how many there are. A node of more than
// `most` entries gets kNone.
//
// Dropped zeros often spoil the likeness of a node's unknowns. So up to `run` consecutive nodes also make a set, if each
// shares the fraction `likeness` of its neighbourhood with the first.
Node find_twins(Vector<const Offset> starts, Vector<const Node> columns, Offset most, double likeness, int run,
                Vector<Node> sets_) {
  const Graph graph(starts, columns);
  const std::vector<uint32_t> sums = checksums(graph);
  std::vector<Node> neighbour_of(graph.n, kNone);
  Node *sets = sets_.data(), count = 0;
  std::fill_n(sets, graph.n, kNone);
  const auto is_free = [&](Node i) { return sets[i] == kNone && graph.neighbours(i).size() <= most; };
  for (Node i = 0; i < graph.n; ++i) {
    if (!is_free(i)) continue;
    sets[i] = count++;
    const uint32_t sum = sums[i];
    Node size = 1, same_sums = 0;
    for (const Node j : graph.neighbours(i)) neighbour_of[j] = i, size += j != i, same_sums += (j > i) & (sums[j] == sum);
    neighbour_of[i] = i;
    const auto join_if_alike = [&](Node j, double share) {
      Node shared = neighbour_of[j] == i, own_size = 1;
      for (const Node k : graph.neighbours(j)) own_size += k != j, shared += (k != j) & (neighbour_of[k] == i);
      if (shared >= share * std::max(size, own_size)) sets[j] = sets[i];
    };
    if (same_sums)
      for (const Node j : graph.neighbours(i))
        if (sums[j] == sum && is_free(j)) join_if_alike(j, 1);
    for (Node j = i + 1; j < graph.n && j - i < std::min(run, size / 6) && sets[j - 1] == sets[i]; ++j)
      if (is_free(j)) join_if_alike(j, likeness);
  }
  return count;
}

// The graph of the sets. `members` lists its nodes set by set, and may leave out some, whose set is then kNone.
Region merge_twins(Vector<const Offset> starts, Vector<const Node> columns, Vector<const Node> sets_,
                   Vector<const Node> members_) {
  const Graph graph(starts, columns);
  const Node *sets = sets_.data(), *member = members_.data(), *const end = member + members_.size();
  const Node n = member < end ? sets[end[-1]] + 1 : 0;
  Region region;
  region.names.reserve(n), region.weights.reserve(n), region.neighbours.starts.reserve(n + 1);
  region.neighbours.entries.reserve(columns.size()), region.halo_neighbours.starts.resize(n + 1);
  std::vector<Node> met(n + 1), marks(n + 1, kNone);
  Node* const last_met_by = marks.data() + 1;
  for (Node set = 0; set < n; ++set) {
    Node count = 0, weight = 0;
    last_met_by[set] = last_met_by[kNone] = set;
    for (; member < end && sets[*member] == set; ++member, ++weight)
      for (const Node j : graph.neighbours(*member))
        met[count] = sets[j], count += std::exchange(last_met_by[sets[j]], set) != set;
    region.neighbours.entries.insert(region.neighbours.entries.end(), met.begin(), met.begin() + count);
    region.names.push_back(set), region.end_node(weight);
  }
  return region;
}

const Bindings bindings{[](nb::module_& m) {
  m.def("find_twins", &find_twins, nb::call_guard<nb::gil_scoped_release>());
  m.def("merge_twins", &merge_twins, nb::call_guard<nb::gil_scoped_release>());
}};

}  // namespace
}  // namespace krylovqr
