// Cuts a region by breadth-first search, and splits it along a cut.
#include "cut.hpp"

namespace krylovqr {
namespace {

// Appends to `order` the nodes that `start` reaches without passing one that is `seen`, nearest first. After each, calls
// visit(its place in `order`, the end of `order`), and returns the last end. `order` needs one spare place.
template <class Visit>
Node* breadth_first(const Region& region, Node start, uint8_t* seen, Node* order, const Stop& stop, Visit&& visit) {
  Node* end = order;
  *end++ = start, seen[start] = true;
  for (; order < end; ++order) {
    stop.check();
    if (end - order > 8) __builtin_prefetch(&region.neighbours.starts[order[8]]), __builtin_prefetch(region.neighbours[order[4]].first);
    for (const Node j : region.neighbours[*order]) *end = j, end += !seen[j], seen[j] = true;
    visit(order, end);
  }
  return end;
}

// The best front of a breadth-first search from a far node (George and Liu, 1978), improved by moves. If the region is
// not connected, the separator is empty.
Cut level_cut(const Region& region, const Stop& stop) {
  const Node n = region.size();
  std::vector<Node> order(n + 1);
  std::vector<uint8_t> seen(n);
  Node* const first = order.data();
  Node *left_end = breadth_first(region, n - 1, seen.data(), first, stop, [](Node*, Node*) {}), *separator_end = left_end;
  const bool is_connected = left_end == first + n;
  if (is_connected) {
    std::fill(seen.begin(), seen.end(), false);
    SideWeights weights{0, region.total_weight, 0};
    double least = cost_of(weights);
    Node* counted = left_end = first;
    breadth_first(region, order[n - 1], seen.data(), first, stop, [&](Node* i, Node* end) {
      for (; counted < end; ++counted) weights[kRight] -= region.weights[*counted], weights[kSeparator] += region.weights[*counted];
      weights[kSeparator] -= region.weights[*i], weights[kLeft] += region.weights[*i];
      if (const double cost = cost_of(weights); cost < least) least = cost, left_end = i + 1, separator_end = end;
    });
  }
  Cut cut{std::vector<Side>(n, kRight), {left_end, separator_end}, {0, region.total_weight, 0}};
  for (const Node* i = first; i < separator_end; ++i) {
    const Side side = cut.sides[*i] = i < left_end ? kLeft : kSeparator;
    cut.weights[side] += region.weights[*i], cut.weights[kRight] -= region.weights[*i];
  }
  if (is_connected) Refiner(region, cut, stop).refine();
  return cut;
}

// The region of some nodes, all of whose neighbours are among them or in the separator. `numbers` has a place for each
// node of the parent and of its halo, and holds kNone before and after.
Region subregion(const Region& parent, const Cut& cut, Span<const Node> nodes, std::vector<Node>& numbers, const Stop& stop) {
  Region region;
  Offset edges = 0;
  region.names.reserve(nodes.size()), region.weights.reserve(nodes.size());
  region.neighbours.starts.reserve(nodes.size() + 1), region.halo_neighbours.starts.reserve(nodes.size() + 1);
  for (const Node i : nodes)
    numbers[i] = Node(region.names.size()), region.names.push_back(parent.names[i]), edges += parent.neighbours[i].size();
  region.neighbours.entries.reserve(edges);
  std::vector<Node> halo;
  const auto tie_to_halo = [&](Node j, Node weight) {
    if (numbers[j] == kNone) numbers[j] = Node(halo.size()), halo.push_back(j), region.halo_weights.push_back(weight);
    region.halo_neighbours.entries.push_back(numbers[j]);
  };
  for (const Node i : nodes) {
    stop.check();
    for (const Node j : parent.neighbours[i])
      cut.sides[j] == kSeparator ? tie_to_halo(j, parent.weights[j]) : region.neighbours.entries.push_back(numbers[j]);
    for (const Node h : parent.halo_neighbours[i]) tie_to_halo(parent.size() + h, parent.halo_weights[h]);
    region.end_node(parent.weights[i]), region.halo_neighbours.end_list();
  }
  for (const Node j : halo) numbers[j] = kNone;
  return region;
}

// What is left without the separator, whose nodes go to the end of `order`: the connected pieces that weigh at least
// `least`, and last the others as one region, which may be empty.
std::vector<Region> split(const Region& region, const Cut& cut, Offset least, Vector<Node> order, const Stop& stop) {
  const Node n = region.size();
  std::vector<uint8_t> seen(n);
  Node* out = order.data() + n - cut.separator.size();
  for (const Node i : cut.separator) *out++ = region.names[i], seen[i] = true;
  std::vector<Region> pieces;
  std::vector<Node> found(n + 1), small, numbers(n + region.halo_weights.size(), kNone);
  for (Node start = 0; start < n; ++start) {
    if (seen[start]) continue;
    Offset weight = 0;
    Node* end = breadth_first(region, start, seen.data(), found.data(), stop, [&](Node* i, Node*) { weight += region.weights[*i]; });
    if (weight < least) small.insert(small.end(), found.data(), end);
    else pieces.push_back(subregion(region, cut, {found.data(), end}, numbers, stop));
  }
  pieces.push_back(subregion(region, cut, {small.data(), small.data() + small.size()}, numbers, stop));
  return pieces;
}

const Bindings bindings{[](nb::module_& m) {
  nb::exception<Stopped>(m, "Stopped", PyExc_RuntimeError);
  nb::class_<Stop>(m, "Stop").def(nb::init<>()).def("set", &Stop::set);
  nb::class_<Region>(m, "Region")
      .def_prop_ro("size", [](const Region& region) { return region.size(); })
      .def_prop_ro("weight", [](const Region& region) { return region.total_weight; })
      .def_prop_ro("halo", [](const Region& region) { return region.halo_weight(); })
      .def_prop_ro("edges", [](const Region& region) { return region.edges(); });
  nb::class_<Cut>(m, "Cut").def_prop_ro("cost", &Cut::cost);
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  m.def("level_cut", &level_cut, without_gil);
  m.def("split", &split, without_gil);
}};

}  // namespace
}  // namespace krylovqr
