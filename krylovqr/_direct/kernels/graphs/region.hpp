// The part of a graph that an ordering works on.
#pragma once

#include <atomic>
#include <numeric>

#include "graph.hpp"

namespace krylovqr {

struct Stopped : std::runtime_error {
  Stopped() : std::runtime_error("the ordering was stopped") {}
};

// Ends the kernels that run on other threads, once Python has set it.
class Stop {
 public:
  void set() { is_set_ = true; }
  void check() const {
    if (is_set_.load(std::memory_order_relaxed)) throw Stopped();
  }

 private:
  std::atomic<bool> is_set_{false};
};

// A list of nodes for each node, end to end.
struct Lists {
  std::vector<Offset> starts{0};
  std::vector<Node> entries;

  Span<const Node> operator[](Node i) const { return {entries.data() + starts[i], entries.data() + starts[i + 1]}; }
  void end_list() { starts.push_back(entries.size()); }
};

// A graph without its diagonal, whose node i stands for weights[i] unknowns.
struct WeightedGraph {
  Lists neighbours;
  std::vector<Node> weights;
  Offset total_weight = 0;

  Node size() const { return Node(weights.size()); }
  Offset edges() const { return neighbours.entries.size(); }
  void end_node(Node weight) { neighbours.end_list(), weights.push_back(weight), total_weight += weight; }
};

// The halo is the nodes of earlier separators that border on the region. They are eliminated after it.
struct Region : WeightedGraph {
  std::vector<Node> names;  // in the whole graph
  Lists halo_neighbours;    // numbered from 0
  std::vector<Node> halo_weights;

  Offset halo_weight() const { return std::accumulate(halo_weights.begin(), halo_weights.end(), Offset(0)); }
};

}  // namespace krylovqr
