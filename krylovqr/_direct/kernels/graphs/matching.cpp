// A matching of rows with columns whose entries have the largest product, by shortest augmenting paths (Duff and
// Koster, 2001). Weights w are logarithms in whole steps. The duals keep uᵢ + vⱼ ≥ wᵢⱼ, with equality on the matching.
#include <cmath>
#include <functional>
#include <limits>

#include "../interrupt.hpp"
#include "graph.hpp"

namespace krylovqr {
namespace {

using Weight = int64_t;

// A few steps to each power of two. Finer weights have fewer ties, and so longer searches.
constexpr int kStepBits = 2, kSteps = 1 << kStepBits;

// About kSteps·log₂|x|, from the exponent and the first digits.
Weight logarithm(double x) {
  uint64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return Weight(bits << 1 >> (53 - kStepBits)) - 1023 * kSteps;
}

// 2^(−w/kSteps), rounded up to a power of two. It stays finite, and so does its product with an entry.
double reciprocal(Weight w) {
  constexpr Weight kLargestExponent = 1000;
  const uint64_t bits = uint64_t(std::clamp(-(w >> kStepBits), -kLargestExponent, kLargestExponent) + 1023) << 52;
  double x;
  std::memcpy(&x, &bits, sizeof x);
  return x;
}

class Matching {
 public:
  // A diagonal entry counts as if it were 2^bonus times as large.
  Matching(const Graph& graph, const double* values, int bonus, Node* column_of)
      : graph_(graph), values_(values), bonus_(kSteps * bonus), u_(graph.n), v_(graph.n), column_of_(column_of) {}

  // Many duals suit one matching, and the search stays near these: √|aⱼⱼ|; or, for a constraint, its column's largest
  // entry in the units that the others then have.
  void guess(const double* diagonal) {
    bool has_constraints = false;
    for (Node j = 0; j < graph_.n; ++j) {
      v_[j] = diagonal[j] != 0 ? logarithm(diagonal[j]) >> 1 : -kFar;
      has_constraints |= diagonal[j] == 0;
    }
    if (!has_constraints) return;
    for (Node i = 0; i < graph_.n; ++i)
      if (diagonal[i] != 0)
        for_each_entry(i, [&](Node j, Weight w) { v_[j] = diagonal[j] != 0 ? v_[j] : std::max(v_[j], w - v_[i]); });
    std::replace(v_.begin(), v_.end(), -kFar, Weight(0));
  }

  void write_scales(bool symmetric, double* rows, double* columns) const {
    for (Node i = 0; i < graph_.n; ++i) {
      const Weight mean = (u_[i] + v_[i]) >> 1;
      rows[i] = reciprocal(symmetric ? mean : u_[i]), columns[i] = reciprocal(symmetric ? mean : v_[i]);
    }
  }

  // Whether each diagonal entry is the heaviest of its row under the guess, as in a definite matrix. That is a match.
  bool try_diagonal() {
    for (Node i = 0; i < graph_.n; ++i) {
      Weight heaviest = 1 - kFar, own = -kFar;
      for_each_entry(i, [&](Node j, Weight w) { heaviest = std::max(heaviest, w - v_[j]), own = j == i ? w - v_[j] : own; });
      if (own < heaviest) return false;
      u_[i] = own, column_of_[i] = i;
    }
    return true;
  }

  // From the guess, makes an entry of each row and column tight, and matches those that it can, diagonal ones first.
  void start() {
    const Node n = graph_.n;
    row_of_.assign(n, kNone), reached_.resize(n);
    std::vector<Weight> least_slack(n, kFar);
    for (Node i = 0; i < n; ++i) {
      u_[i] = graph_.neighbours(i).size() ? -kFar : 0, column_of_[i] = kNone;
      for_each_entry(i, [&](Node j, Weight w) { u_[i] = std::max(u_[i], w - v_[j]); });
      for_each_entry(i, [&](Node j, Weight w) { least_slack[j] = std::min(least_slack[j], u_[i] + v_[j] - w); });
    }
    for (Node j = 0; j < n; ++j) v_[j] -= least_slack[j] < kFar ? least_slack[j] : 0;
    for (const bool diagonal : {true, false})
      for (Node i = 0; i < n; ++i) {
        if (column_of_[i] != kNone) continue;
        for_each_entry(i, [&](Node j, Weight w) {
          if ((j == i) == diagonal && u_[i] + v_[j] == w && row_of_[j] == kNone && column_of_[i] == kNone)
            row_of_[column_of_[i] = j] = i;
        });
      }
  }

  // Dijkstra's search from a free row, by slack, to the nearest free column. Ties are taken breadth first.
  void augment(Node root) {
    Weight shortest = kFar, distance = 0;
    Node end = kNone;
    size_t settled = 0;
    const auto scan = [&](Node i) {
      for_each_entry(i, [&](Node j, Weight w) {
        const Weight d = distance + u_[i] + v_[j] - w;
        if (d >= shortest || d >= reached_[j].distance) return;
        if (reached_[j].distance == kFar) touched_.push_back(j);
        reached_[j] = {d, i};
        if (row_of_[j] == kNone) shortest = d, end = j;
        else if (d == distance) nearest_.push_back(j);
        else farther_.push_back({d, j}), std::push_heap(farther_.begin(), farther_.end(), std::greater<>());
      });
    };
    for (scan(root); distance < shortest;) {
      if (settled < nearest_.size()) {
        scan(row_of_[nearest_[settled++]]);
        continue;
      }
      if (farther_.empty()) break;
      std::pop_heap(farther_.begin(), farther_.end(), std::greater<>());
      const auto [d, j] = farther_.back();
      farther_.pop_back();
      if (d == reached_[j].distance) distance = d, nearest_.push_back(j);
    }
    if (end != kNone) {
      u_[root] -= shortest;
      for (size_t s = 0; s < settled; ++s) {
        const Node j = nearest_[s];
        v_[j] += shortest - reached_[j].distance, u_[row_of_[j]] -= shortest - reached_[j].distance;
      }
      for (Node j = end; j != kNone;) j = std::exchange(column_of_[row_of_[j] = reached_[j].from], j);
    }
    // No later path leads out of what a failed search has reached, so that stays closed.
    for (const Node j : touched_) reached_[j].distance = end == kNone ? -kFar : kFar;
    touched_.clear(), nearest_.clear(), farther_.clear();
  }

 private:
  static constexpr Weight kFar = std::numeric_limits<Weight>::max() / 2;
  struct Reached { Weight distance = kFar; Node from = kNone; };

  template <class F> void for_each_entry(Node i, F&& visit) const {
    for (Offset e = graph_.starts[i], end = graph_.starts[i + 1]; e < end; ++e) {
      const Node j = graph_.columns[e];
      visit(j, logarithm(values_[e]) + (j == i ? bonus_ : 0));
    }
  }

  const Graph& graph_;
  const double* values_;
  const Weight bonus_;
  std::vector<Weight> u_, v_;
  Node* column_of_;
  std::vector<Node> row_of_, touched_, nearest_;
  std::vector<Reached> reached_;
  std::vector<std::pair<Weight, Node>> farther_;
};

// A row that is left without a column gets −1.
void match(Vector<const Offset> starts, Vector<const Node> columns, Vector<const double> values,
           Vector<const double> diagonal, int bonus, bool symmetric, bool search, Vector<Node> column_of,
           Vector<double> row_scales, Vector<double> column_scales) {
  Interrupt interrupt;
  {
    nb::gil_scoped_release released;
    const Graph graph(starts, columns);
    Matching matching(graph, values.data(), bonus, column_of.data());
    matching.guess(diagonal.data());
    if (!matching.try_diagonal()) matching.start();
    for (Node i = 0; search && i < graph.n; ++i)
      if (column_of(i) == kNone && !interrupt.poll()) matching.augment(i);
    matching.write_scales(symmetric, row_scales.data(), column_scales.data());
  }
  interrupt.rethrow();
}

// Cuts the cycles of a matching into pairs (i, column_of[i]), as Duff and Pralet (2005) do. `partners` starts as −1.
void pair_up(Vector<const Node> column_of, Vector<Node> partners) {
  std::vector<bool> seen(partners.size());
  for (size_t first = 0; first < seen.size(); ++first)
    for (Node i = first; i != kNone && !seen[i]; i = column_of(i)) {
      const Node j = column_of(i);
      seen[i] = true;
      if (j != kNone && j != i && partners(i) == kNone && partners(j) == kNone) partners(i) = j, partners(j) = i;
    }
}

// Whether a pattern with sorted rows is symmetric: row j must list the rows that hold column j, as they come.
bool is_symmetric(Vector<const Offset> starts, Vector<const Node> columns) {
  nb::gil_scoped_release released;
  const Graph graph(starts, columns);
  std::vector<Offset> next(graph.starts, graph.starts + graph.n);
  for (Node i = 0; i < graph.n; ++i)
    for (Offset e = next[i], end = graph.starts[i + 1]; e < end; ++e) {
      const Node j = graph.columns[e];
      if (j != i && (j < i || next[j] == graph.starts[j + 1] || graph.columns[next[j]++] != i)) return false;
    }
  return true;
}

const Bindings bindings{[](nb::module_& m) {
  m.def("is_symmetric", &is_symmetric);
  m.def("match", &match);
  m.def("pair_up", &pair_up);
}};

}  // namespace
}  // namespace krylovqr
