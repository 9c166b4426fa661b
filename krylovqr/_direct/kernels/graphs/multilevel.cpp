// A separator by the multilevel method (Hendrickson and Rothberg, 1998; Karypis and Kumar, 1998): cut a coarse copy of
// the graph, and improve that cut on each finer one.
#include <numeric>
#include <random>

#include "cut.hpp"

namespace krylovqr {
namespace {

// A graph of clusters. An edge weighs as much as the edges that it stands for.
struct Level : WeightedGraph {
  std::vector<float> edge_weights;
};

float edge_weight(const Level& level, Offset e) { return level.edge_weights[e]; }
float edge_weight(const Region&, Offset) { return 1; }

class Multilevel {
 public:
  Multilevel(const Region& region, const Stop& stop)
      : heaviest_cluster_(3 * region.total_weight / (2 * kCoarsest)), branching_size_(region.size() / kCheapShare), stop_(stop) {}

  template <class G> Cut cut(const G& graph, bool has_branched = false) {
    if (graph.size() <= kCoarsest) return grown_cut(graph);
    if (!has_branched && graph.size() <= branching_size_) {
      Cut best = cut(graph, true);
      for (int k = 1; k < kBranches; ++k)
        if (Cut other = cut(graph, true); other.cost() < best.cost()) best = std::move(other);
      return best;
    }
    std::vector<Node> clusters(graph.size(), kNone), next_member(graph.size(), kNone);
    const std::vector<Node> firsts = find_clusters(graph, clusters, next_member, has_branched);
    if (firsts.size() > 0.9 * graph.size()) return grown_cut(graph);  // it has stopped shrinking
    const Cut coarse = cut(contracted(graph, clusters, firsts, next_member), has_branched);
    Cut fine{std::vector<Side>(graph.size()), {}, coarse.weights};
    for (Node i = 0; i < graph.size(); ++i)
      if ((fine.sides[i] = coarse.sides[clusters[i]]) == kSeparator) fine.separator.push_back(i);
    Refiner(graph, fine, stop_).refine();
    return fine;
  }

 private:
  static constexpr Node kCoarsest = 100;  // nodes
  static constexpr int kSeeds = 2;        // cuts of the coarsest graph, to take the best of
  // Once the graph has shrunk by kCheapShare, the rest is done kBranches times, with clusters drawn at random.
  static constexpr int kCheapShare = 30, kBranches = 2;

  // Pairs each node with the free neighbour that it is most strongly tied to. A node with none joins a cluster.
  // Returns the first member of each cluster, from which `next_member` leads to the others.
  template <class G>
  std::vector<Node> find_clusters(const G& graph, std::vector<Node>& clusters, std::vector<Node>& next_member, bool shuffled) {
    std::vector<Node> firsts;
    std::vector<Offset> weights;
    std::vector<Node> turns(graph.size());
    std::iota(turns.begin(), turns.end(), 0);
    if (shuffled)  // not by std::shuffle, which differs between libraries
      for (Node k = 1; k < graph.size(); ++k) std::swap(turns[k], turns[random_() % (k + 1)]);
    for (const Node i : turns) {
      if (clusters[i] != kNone) continue;
      stop_.check();
      Node partner = kNone;
      float strongest = 0;
      const Offset room = heaviest_cluster_ - graph.weights[i];
      const Offset begin = graph.neighbours.starts[i], end = graph.neighbours.starts[i + 1];
      for (Offset e = begin; e < end; ++e) {
        const Node j = graph.neighbours.entries[e];
        if (clusters[j] != kNone) continue;
        const float strength = edge_weight(graph, e) / graph.weights[j];
        if (strength > strongest && graph.weights[j] <= room) strongest = strength, partner = j;
      }
      if (partner == kNone) {
        for (Offset e = begin; e < end; ++e) {
          const Node j = graph.neighbours.entries[e];
          if (clusters[j] == kNone) continue;
          const float strength = edge_weight(graph, e) / weights[clusters[j]];
          if (strength > strongest && weights[clusters[j]] <= room) strongest = strength, partner = j;
        }
      }
      if (partner == kNone) partner = i;
      if (clusters[partner] == kNone)
        clusters[partner] = Node(firsts.size()), firsts.push_back(partner), weights.push_back(graph.weights[partner]);
      if (partner == i) continue;
      clusters[i] = clusters[partner], weights[clusters[i]] += graph.weights[i];
      next_member[i] = std::exchange(next_member[partner], i);
    }
    return firsts;
  }

  template <class G>
  Level contracted(const G& graph, const std::vector<Node>& clusters, const std::vector<Node>& firsts,
                   const std::vector<Node>& next_member) {
    const Node n = Node(firsts.size());
    Level coarse;
    coarse.neighbours.entries.reserve(graph.edges()), coarse.edge_weights.reserve(graph.edges());
    coarse.weights.reserve(n), coarse.neighbours.starts.reserve(n + 1);
    std::vector<float> ties(n);
    std::vector<Node> met(n + 1);
    for (Node c = 0; c < n; ++c) {
      stop_.check();
      Node weight = 0, count = 0;
      ties[c] = 1;  // as if already met
      for (Node i = firsts[c]; i != kNone; i = next_member[i]) {
        weight += graph.weights[i];
        for (Offset e = graph.neighbours.starts[i], end = graph.neighbours.starts[i + 1]; e < end; ++e) {
          const Node d = clusters[graph.neighbours.entries[e]];
          met[count] = d, count += ties[d] == 0, ties[d] += edge_weight(graph, e);
        }
      }
      ties[c] = 0;
      coarse.neighbours.entries.insert(coarse.neighbours.entries.end(), met.begin(), met.begin() + count);
      for (Node k = 0; k < count; ++k) coarse.edge_weights.push_back(std::exchange(ties[met[k]], 0));
      coarse.end_node(weight);
    }
    return coarse;
  }

  // The best of a few cuts, each of which grows the left side from one node.
  Cut grown_cut(const WeightedGraph& graph) {
    Cut best;
    for (int k = 0; k < kSeeds; ++k) {
      const Node seed = Node(random_() % graph.size());
      Cut cut{std::vector<Side>(graph.size(), kRight), {seed}, {0, graph.total_weight - graph.weights[seed], graph.weights[seed]}};
      cut.sides[seed] = kSeparator;
      Refiner refiner(graph, cut, stop_);
      refiner.advance(kLeft, graph.size());
      refiner.refine();
      if (k == 0 || cut.cost() < best.cost()) best = std::move(cut);
    }
    return best;
  }

  const Offset heaviest_cluster_;
  const Node branching_size_;
  const Stop& stop_;
  std::minstd_rand random_;
};

Cut multilevel_cut(const Region& region, const Stop& stop) { return Multilevel(region, stop).cut(region); }

const Bindings bindings{[](nb::module_& m) {
  m.def("multilevel_cut", &multilevel_cut, nb::call_guard<nb::gil_scoped_release>());
}};

}  // namespace
}  // namespace krylovqr
