// A vertex separator, and its improvement by the moves of Fiduccia and Mattheyses (1982), as Ashcraft and Liu (1994)
// adapt them to separators.
#pragma once

#include <array>
#include <limits>
#include <memory>

#include "region.hpp"

namespace krylovqr {

enum Side : uint8_t { kLeft, kRight, kSeparator };
using SideWeights = std::array<Offset, 3>;

// The separator's weight, over the share of the pairs of nodes that it parts: that of an equally good cut into halves.
// A lopsided cut counts as if all were in its separator, or a dissection could peel off one crumb after another.
inline double cost_of(const SideWeights& weights) {
  constexpr double kMostUneven = 7;
  const double left = weights[kLeft], right = weights[kRight], total = left + right + weights[kSeparator];
  if (left == 0 || right == 0) return std::numeric_limits<double>::infinity();
  const bool is_lopsided = weights[kSeparator] > 0 && std::max(left, right) > kMostUneven * std::min(left, right);
  return (is_lopsided ? total : weights[kSeparator]) * total * total / (4 * left * right);
}

// No edge joins the left side to the right.
struct Cut {
  std::vector<Side> sides;
  std::vector<Node> separator;
  SideWeights weights{};

  double cost() const { return cost_of(weights); }
};

class Refiner {
 public:
  Refiner(const WeightedGraph& graph, Cut& cut, const Stop& stop)
      : graph_(graph), cut_(cut), stop_(stop), gains_(new Node[graph.size()]) {}

  // Pushes the separator to and fro until neither way helps.
  void refine() {
    constexpr int kPasses = 10;
    constexpr Offset kLeastPatience = 5, kMostPatience = 100;
    Side to = cut_.weights[kLeft] < cut_.weights[kRight] ? kLeft : kRight;
    for (int pass = 0, failures = 0; pass < kPasses && failures < 2; ++pass, to = Side(1 - to))
      failures = advance(to, std::min<Offset>(kLeastPatience + cut_.separator.size() / 2, kMostPatience)) ? 0 : failures + 1;
  }

  // Moves nodes from the separator to one side, each time the one that pulls the least weight into it from the other.
  // Gives up `patience` moves after the best cut, and goes back to that. Returns whether it is a new one.
  bool advance(Side to, Offset patience) {
    const Side from = Side(1 - to);
    Side* const sides = cut_.sides.data();
    const Node* const weights = graph_.weights.data();
    heap_.clear(), changed_.clear();
    for (const Node i : cut_.separator) {
      Node gain = weights[i];
      for (const Node j : graph_.neighbours[i]) gain -= sides[j] == from ? weights[j] : 0;
      offer(i, gain);
    }
    SideWeights now = cut_.weights;
    double least = cut_.cost();
    size_t kept = 0;
    for (Offset idle = 0; idle < patience && !heap_.empty() && now[from] > 0;) {
      std::pop_heap(heap_.begin(), heap_.end());
      const Node i = heap_.back().node;
      heap_.pop_back();
      if (sides[i] != kSeparator) continue;  // gains only grow, so this offer is an old one
      stop_.check();
      sides[i] = to, now[to] += weights[i], now[kSeparator] -= weights[i], changed_.push_back(i);
      for (const Node j : graph_.neighbours[i]) {
        if (sides[j] != from) continue;
        Node gain = weights[j];
        for (const Node k : graph_.neighbours[j]) {
          gain -= sides[k] == from ? weights[k] : 0;
          if (sides[k] == kSeparator) offer(k, gains_[k] + weights[j]);
        }
        sides[j] = kSeparator, now[from] -= weights[j], now[kSeparator] += weights[j], changed_.push_back(j);
        offer(j, gain);
      }
      ++idle;
      if (const double cost = cost_of(now); cost < least) least = cost, cut_.weights = now, kept = changed_.size(), idle = 0;
    }
    for (; changed_.size() > kept; changed_.pop_back())
      sides[changed_.back()] = sides[changed_.back()] == to ? kSeparator : from;
    // A node that is in the separator now was there all along, or else has changed once.
    std::vector<Node>& separator = cut_.separator;
    separator.insert(separator.end(), changed_.begin(), changed_.end());
    const auto has_left = [&](Node i) { return sides[i] != kSeparator; };
    separator.erase(std::remove_if(separator.begin(), separator.end(), has_left), separator.end());
    return kept > 0;
  }

 private:
  struct Offer {
    int64_t priority;  // the gain, and then how recent it is
    Node node;
    bool operator<(const Offer& other) const { return priority < other.priority; }
  };

  void offer(Node i, Node gain) {
    gains_[i] = gain;
    heap_.push_back({gain * (int64_t(1) << 32) + ++clock_, i});
    std::push_heap(heap_.begin(), heap_.end());
  }

  const WeightedGraph& graph_;
  Cut& cut_;
  const Stop& stop_;
  std::unique_ptr<Node[]> gains_;  // of the separator's nodes: how much lighter it gets if they move
  std::vector<Offer> heap_;
  std::vector<Node> changed_;
  uint32_t clock_ = 0;
};

}  // namespace krylovqr
