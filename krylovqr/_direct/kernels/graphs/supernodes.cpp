// Groups the columns of the elimination tree into fronts, and finds their rows and the places of their updates.
#include "../layout.hpp"

namespace krylovqr {
namespace {

// What the parts of a factorization cost, in any one unit.
struct Costs {
  double front, entry, flop, update;

  explicit Costs(nb::handle costs)
      : front(nb::cast<double>(costs.attr("front"))),
        entry(nb::cast<double>(costs.attr("entry"))),
        flop(nb::cast<double>(costs.attr("flop"))),
        update(nb::cast<double>(costs.attr("update"))) {}
};

// Columns that share a front. It is known by the last of them.
struct Supernode {
  Node pivots, border;
  double zeros = 0;  // stored, though L lacks them
  Node height() const { return pivots + border; }
};

// Ashcraft and Grimes (1989): a child joins its parent while the zeros of both cost less than a front and an update.
bool absorb(Supernode& parent, const Supernode& child, const Costs& costs) {
  const double added = double(child.pivots) * (parent.height() - child.border);
  const double zeros = parent.zeros + child.zeros + added;
  const double wasted = zeros * (costs.entry + 2 * costs.flop * parent.height());
  if (added > 0 && wasted > costs.front + costs.update * child.border * child.border / 2) return false;
  parent.pivots += child.pivots, parent.zeros = zeros;
  return true;
}

// Returns the last column of the supernode that each column is in.
std::vector<Node> amalgamate(const Node* parents, std::vector<Supernode>& supernodes, const Costs& costs) {
  const Node n = supernodes.size();
  std::vector<Node> last(n), waiting;
  for (Node j = 0; j < n; ++j) {
    auto children = waiting.end();
    while (children != waiting.begin() && parents[children[-1]] == j) --children;
    if (waiting.end() - children > 1) {  // the child with the longest border adds the fewest zeros, and goes first
      const auto shorter = [&](Node a, Node b) { return supernodes[a].border < supernodes[b].border; };
      std::iter_swap(children, std::max_element(children, waiting.end(), shorter));
    }
    for (auto child = children; child != waiting.end(); ++child)
      if (absorb(supernodes[j], supernodes[*child], costs)) last[*child] = j;
    waiting.erase(children, waiting.end());
    waiting.push_back(last[j] = j);
  }
  for (Node j = n - 1; j >= 0; --j) last[j] = last[last[j]];
  return last;
}

// Lists the fronts in postorder. The updates of a front's children all wait for it, and thousands of them could take
// far more memory than the factors. So they are summed in groups, and groups of groups, by fronts without pivots.
class FrontList {
 public:
  Node count = 0;

  FrontList(Node* pivots, Node* borders, Node* parents) : pivots_(pivots), borders_(borders), parents_(parents) {}

  void append(Node name, const Supernode& supernode, Node parent_name, Node parent_height) {
    Node front = add(supernode.pivots, supernode.border, [&](const Update& u) { return u.parent_name == name; });
    if (parent_name == kNone) return;
    const double limit = std::max(kGroup * square(parent_height), kNegligible);
    for (int level = 0;; ++level) {
      const auto in_group = [&](const Update& u) { return u.parent_name == parent_name && u.level == level; };
      const double before = !waiting_.empty() && in_group(waiting_.back()) ? waiting_.back().group_size : 0;
      waiting_.push_back({front, parent_name, level, before + square(borders_[front])});
      if (waiting_.back().group_size <= limit) return;
      front = add(0, parent_height, in_group);
    }
  }

 private:
  static constexpr double kGroup = 4, kNegligible = 1 << 16;
  struct Update { Node front, parent_name; int level; double group_size; };

  static double square(double x) { return x * x; }

  template <class F> Node add(Node pivots, Node border, F&& is_child) {
    for (; !waiting_.empty() && is_child(waiting_.back()); waiting_.pop_back()) parents_[waiting_.back().front] = count;
    pivots_[count] = pivots, borders_[count] = border, parents_[count] = kNone;
    return count++;
  }

  Node *pivots_, *borders_, *parents_;
  std::vector<Update> waiting_;
};

// Column j of the tree stands for weights[j] unknowns, 1 or 2. Writes the columns in their new order to `sequence`,
// and returns the number of fronts, which is under twice that of the columns. The borders are upper bounds.
Node find_fronts(Vector<const Node> tree, Vector<const Node> counts, Vector<const Node> weights, nb::handle cost_model,
                 Vector<Node> sequence, Vector<Node> pivots, Vector<Node> borders, Vector<Node> parents) {
  const Costs costs(cost_model);
  nb::gil_scoped_release released;
  const Node n = tree.size();
  std::vector<Supernode> supernodes(n);
  for (Node j = 0; j < n; ++j) supernodes[j] = {weights(j), counts(j) - weights(j)};
  const std::vector<Node> last = amalgamate(tree.data(), supernodes, costs);

  FrontList fronts(pivots.data(), borders.data(), parents.data());
  std::vector<Node> next(n);  // each supernode's number of columns, and then its place in the sequence
  for (Node j = 0, placed = 0; j < n; ++j) {
    ++next[last[j]];
    if (last[j] != j) continue;
    const Node parent = tree(j) == kNone ? kNone : last[tree(j)];
    fronts.append(j, supernodes[j], parent, parent == kNone ? 0 : supernodes[parent].height());
    placed += std::exchange(next[j], placed);
  }
  for (const Node weight : {2, 1})  // pairs first, so that none straddles two strips
    for (Node j = 0; j < n; ++j)
      if (weights(j) == weight) sequence(next[last[j]]++) = j;
  return fronts.count;
}

// Row i is in the border of each front on the way from one that holds a neighbour of i up to its own.
// Rows are visited in order, so that the borders come out sorted.
void find_borders(Vector<const Offset> starts, Vector<const Node> neighbours, Vector<const Node> order,
                  Vector<const Node> columns, Vector<const Node> parents, Vector<const Offset> row_starts,
                  Vector<Node> rows, Vector<Node> borders, Vector<Node> firsts, Vector<Offset> value_starts) {
  nb::gil_scoped_release released;
  struct Border { Node* end; Node last_row, parent; };
  const Graph graph(starts, neighbours);
  const Node count = parents.size();
  std::vector<Node> front_of(graph.n);
  std::vector<Border> growing(count);
  for (Node f = 0; f < count; ++f) {
    growing[f] = {rows.data() + row_starts(f), kNone, parents(f)}, firsts(f) = f;
    for (Node i = columns(f); i < columns(f + 1); ++i) front_of[order(i)] = f;
  }
  for (Node own = 0; own < count; ++own) {
    for (Node i = columns(own); i < columns(own + 1) && firsts(own) < own; ++i) {
      graph.prefetch(order.data(), i);
      for (const Node neighbour : graph.neighbours(order(i)))
        for (Node f = front_of[neighbour]; f < own && growing[f].last_row != i; f = growing[f].parent)
          *growing[f].end++ = growing[f].last_row = i;
    }
    if (parents(own) != kNone) firsts(parents(own)) = std::min(firsts(parents(own)), firsts(own));
  }
  value_starts(0) = 0;
  for (Node f = 0; f < count; ++f) {
    const Node pivots = columns(f + 1) - columns(f);
    borders(f) = growing[f].end - (rows.data() + row_starts(f));
    value_starts(f + 1) = value_starts(f) + trapezoid_entries(pivots + borders(f), pivots);
  }
}

// Whether the fronts have a place for each entry of a matrix, of which a symmetric one gives only a triangle.
bool has_places(nb::handle all_fronts, Vector<const Offset> starts, Vector<const Node> neighbours,
                Vector<const Node> row_order, Vector<const Node> column_order, bool symmetric) {
  const Fronts fronts(all_fronts);
  nb::gil_scoped_release released;
  const Graph graph(starts, neighbours);
  const std::vector<Node> position = inverse_permutation(column_order.data(), graph.n);
  std::vector<Node> front_of(graph.n), last_seen_in(graph.n, kNone);
  for (Node f = 0; f < fronts.count; ++f) {
    for (Node i = fronts.columns[f]; i < fronts.columns[f + 1]; ++i) front_of[i] = last_seen_in[i] = f;
    for (const Node i : fronts.border(f)) last_seen_in[i] = f;
    for (Node i = fronts.columns[f]; i < fronts.columns[f + 1]; ++i) {
      graph.prefetch(row_order.data(), i);
      for (const Node neighbour : graph.neighbours(row_order(i))) {
        const Node j = position[neighbour];
        if (last_seen_in[j] == f || (j < i && symmetric)) continue;
        if (j > i) return false;
        const Span<const Node> border = fronts.border(front_of[j]);
        if (!std::binary_search(border.first, border.last, i)) return false;
      }
    }
  }
  return true;
}

// An update lives from its front to the parent. Fronts of even depth stack theirs up from the start of an area, and
// the others down from its end, where they have negative offsets: so none is ever moved. The updates of the subtrees'
// roots are held apart. Returns the entries of those, of any subtree's area, and of the top's.
nb::tuple stack_updates(nb::handle all_fronts, Vector<const Node> roots, Vector<const Node> top, Vector<Offset> starts) {
  const Fronts fronts(all_fronts);
  std::vector<uint8_t> odd(fronts.count), is_held(fronts.count);
  for (Node f = fronts.count - 1; f >= 0; --f) odd[f] = fronts.parents[f] != kNone && !odd[fronts.parents[f]];
  Offset held = 0, used[2] = {0, 0}, peak = 0;
  const auto visit = [&](Node f) {
    if (!is_held[f]) {
      const Offset before = std::exchange(used[odd[f]], used[odd[f]] + fronts.update_entries(f));
      starts(f) = odd[f] ? -used[1] : before;
    }
    peak = std::max(peak, used[0] + used[1]);
    fronts.for_each_child(f, [&](Node child) { used[odd[child]] -= is_held[child] ? 0 : fronts.update_entries(child); });
  };
  for (size_t t = 0; t < roots.size(); ++t) {
    const Node root = roots(t);
    is_held[root] = true, starts(root) = held, held += fronts.update_entries(root);
    for (Node f = fronts.firsts[root]; f <= root; ++f) visit(f);
  }
  const Offset subtree_stack = std::exchange(peak, 0);
  for (size_t t = 0; t < top.size(); ++t) visit(top(t));
  return nb::make_tuple(held, subtree_stack, peak);
}

const Bindings bindings{[](nb::module_& m) {
  m.attr("STRIP") = kStrip;
  m.def("find_fronts", &find_fronts);
  m.def("find_borders", &find_borders);
  m.def("has_places", &has_places);
  m.def("stack_updates", &stack_updates);
}};

}  // namespace
}  // namespace krylovqr
