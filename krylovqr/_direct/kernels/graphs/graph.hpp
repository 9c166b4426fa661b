// What the kernels on patterns share. They gain nothing from wide vectors, and are compiled once.
#pragma once

#include <vector>

#include "../../../_backends/cpu/kernels/bindings.hpp"

namespace krylovqr {

using Node = int32_t;
using Offset = int64_t;
constexpr Node kNone = -1;

template <class T> using Vector = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

template <class T> struct Span {
  T *first, *last;
  T* begin() const { return first; }
  T* end() const { return last; }
  Offset size() const { return last - first; }
};

// The pattern of a square CSR matrix, which may hold its diagonal.
struct Graph {
  const Offset* starts;
  const Node* columns;
  Node n;

  Graph(const Vector<const Offset>& starts, const Vector<const Node>& columns)
      : starts(starts.data()), columns(columns.data()), n(Node(starts.size() - 1)) {}

  Span<const Node> neighbours(Node i) const { return {columns + starts[i], columns + starts[i + 1]}; }

  // Fetches ahead, for a loop that is at order[k].
  void prefetch(const Node* order, Node k) const {
    if (k < n - 16) __builtin_prefetch(starts + order[k + 16]), __builtin_prefetch(columns + starts[order[k + 8]]);
  }
};

inline std::vector<Node> inverse_permutation(const Node* order, Node n) {
  std::vector<Node> position(n);
  for (Node k = 0; k < n; ++k) position[order[k]] = k;
  return position;
}

// New numbers for the nodes of a forest, by which each subtree is a run that ends in its root. Siblings keep their
// order. Node k, which comes before its parent, takes width(k) numbers, of which this is the first.
template <class Width> std::vector<Node> postorder(const Node* parents, Node n, Width&& width) {
  std::vector<Node> sizes(n), numbers(n);
  Node forest_end = 0;
  for (Node k = 0; k < n; ++k) (parents[k] == kNone ? forest_end : sizes[parents[k]]) += sizes[k] += width(k);
  std::vector<Node>& ends = sizes;  // of the numbers that are left for a node's children
  for (Node k = n - 1; k >= 0; --k) {
    Node& end = parents[k] == kNone ? forest_end : ends[parents[k]];
    numbers[k] = end - width(k);
    end -= std::exchange(ends[k], numbers[k]);
  }
  return numbers;
}

}  // namespace krylovqr
