// Approximate minimum degree (Amestoy, Davis and Duff, 1996), in a region with a halo (Pellegrini, Roman and
// Amestoy, 2000). Pivots are ranked by the mean fill that their degrees imply (Rothberg and Eisenstat, 1998), which
// leaves about a quarter fewer flops than ranking by the degrees themselves.
//
// Elimination is followed in a quotient graph. A node is a variable until it is the pivot p. It then becomes an element,
// which stands for the clique of its neighbours L_p. A variable i lists its elements E_i, and then the variables A_i
// that no element ties it to. The two together never grow.
#include <cmath>
#include <memory>

#include "region.hpp"

namespace krylovqr {
namespace {

// Doubly linked lists of nodes, one for each small integer key. The last one in is the first one out.
class Buckets {
 public:
  Buckets(Node nodes, Node keys) : first_(keys, kNone), links_(nodes), least_(keys) {}

  void insert(Node i, Node key) {
    links_[i] = {first_[key], ~key};
    if (first_[key] != kNone) links_[first_[key]].previous = i;
    first_[key] = i, least_ = std::min(least_, key);
  }

  void erase(Node i) {
    const auto [next, previous] = links_[i];
    (previous < 0 ? first_[~previous] : links_[previous].next) = next;
    if (next != kNone) links_[next].previous = previous;
  }

  Node pop() {
    while (first_[least_] == kNone) ++least_;
    const Node i = first_[least_];
    return erase(i), i;
  }

 private:
  struct Links { Node next, previous; };  // the first of a list has ~key as its previous
  std::vector<Node> first_;
  std::vector<Links> links_;
  Node least_;
};

class QuotientGraph {
 public:
  explicit QuotientGraph(const Region& region)
      : inner_(region.size()), nodes_(inner_ + region.halo_weights.size()), next_member_(nodes_.size()),
        weight_left_(Node(region.total_weight + region.halo_weight())), candidates_(inner_, weight_left_ + 1) {
    std::iota(next_member_.begin(), next_member_.end(), 0);
    for (const Node h : region.halo_neighbours.entries) ++nodes_[inner_ + h].length;
    for (Node i = 0; i < Node(nodes_.size()); ++i) {
      Vertex& v = nodes_[i];
      v.weight = i < inner_ ? region.weights[i] : region.halo_weights[i - inner_];
      v.start = used_;
      used_ += i < inner_ ? region.neighbours[i].size() + region.halo_neighbours[i].size() : std::exchange(v.length, 0);
    }
    room_ = 2 * (used_ + nodes_.size());
    lists_.reset(new Node[room_]);  // not cleared, so that only the pages in use are ever mapped
    for (Node i = 0; i < inner_; ++i) {
      Node *out = list(i), degree = 0;
      for (const Node j : region.neighbours[i]) *out++ = j, degree += region.weights[j];
      for (const Node h : region.halo_neighbours[i]) {
        *out++ = inner_ + h, degree += region.halo_weights[h];
        list(inner_ + h)[nodes_[inner_ + h].length++] = i;
      }
      nodes_[i].length = Node(out - list(i)), nodes_[i].degree = degree;
      candidates_.insert(i, score(degree, 0, nodes_[i].weight));
    }
  }

  // Eliminates the best variable, and returns it. It takes with it those that `next_member` leads to.
  Node eliminate() {
    const Node p = candidates_.pop();
    form_element(p);
    measure_elements(p);
    update_variables(p);
    merge_twins();
    rank_variables(p);
    return p;
  }

  Node next_member(Node i) const { return next_member_[i]; }

  // |L_p|, for the latest pivot.
  Node element_weight(Node p) const { return nodes_[p].degree; }

  // The later pivot whose element took in that of p, or kNone.
  Node absorber(Node p) const { return nodes_[p].mark == kAbsorbed ? nodes_[p].elements : kNone; }

 private:
  struct alignas(32) Vertex {
    Offset start = 0;   // in `lists_`
    int64_t mark = 1;   // of an element e: `now_` + |L_e \ L_p| once p has met it, and kAbsorbed at its end
    Node length = 0;    // of its list
    Node elements = 0;  // of a variable, |E_i|; of an absorbed element, the pivot that absorbed it
    Node weight = 0;    // the unknowns in a variable, negated while it is in L_p; 0 for all else
    Node degree = 0;    // of a variable, a bound on the weight of its neighbours; of an element, |L_e|
  };
  static constexpr int64_t kAbsorbed = 0;

  Node* list(Node i) { return lists_.get() + nodes_[i].start; }
  Span<Node> whole_list(Node i) { return {list(i), list(i) + nodes_[i].length}; }
  Span<Node> elements(Node i) { return {list(i), list(i) + nodes_[i].elements}; }
  Span<Node> variables(Node i) { return {list(i) + nodes_[i].elements, list(i) + nodes_[i].length}; }
  bool is_halo(Node i) const { return i >= inner_; }

  // Grows with the fill for each unknown of a variable, ½·(d·(d − 1) − c·(c − 1))/weight, where c of its d neighbours
  // are a clique already. The root keeps it below d.
  static Node score(double d, double c, Node weight) { return Node(std::sqrt((d - c) * (d + c - 1) / weight)); }

  // The members of i join those of `into`: two rings become one.
  void merge(Node i, Node into) {
    std::swap(next_member_[i], next_member_[into]);
    nodes_[i].weight = nodes_[i].length = 0;
  }

  void absorb(Node e, Node p) { nodes_[e].mark = kAbsorbed, nodes_[e].length = 0, nodes_[e].elements = p; }

  // Squeezes out the lists that have ended, to leave room for one more of any length.
  void collect_garbage() {
    std::unique_ptr<Node[]> kept(new Node[room_]);
    used_ = 0;
    for (Node i = 0; i < Node(nodes_.size()); ++i) {
      std::copy_n(list(i), nodes_[i].length, kept.get() + used_);
      nodes_[i].start = used_, used_ += nodes_[i].length;
    }
    lists_.swap(kept);
  }

  // L_p = A_p ∪ ⋃ L_e, over the e in E_p, which p absorbs.
  void form_element(Node p) {
    if (used_ + Offset(nodes_.size()) > room_) collect_garbage();
    Vertex& pivot = nodes_[p];
    weight_left_ -= std::exchange(pivot.weight, 0);
    Node *const first = pivot.elements ? lists_.get() + used_ : list(p), *out = first, degree = 0;
    const auto take = [&](Span<Node> from) {
      for (const Node i : from) {
        const Node weight = nodes_[i].weight;
        if (weight <= 0) continue;
        *out++ = i, degree += weight, nodes_[i].weight = -weight;
        __builtin_prefetch(list(i));
        if (!is_halo(i)) candidates_.erase(i);
      }
    };
    for (const Node e : elements(p)) take(whole_list(e)), absorb(e, p);
    take(variables(p));
    if (pivot.elements) used_ += out - first;
    pivot.start = first - lists_.get(), pivot.length = Node(out - first), pivot.elements = 0, pivot.degree = degree;
  }

  // |L_e \ L_p|, for each element e that meets L_p.
  void measure_elements(Node p) {
    const int64_t now = now_ += largest_element_ + 1;
    largest_element_ = std::max(largest_element_, nodes_[p].degree);
    for (const Node i : whole_list(p)) {
      const Node weight = -nodes_[i].weight;
      for (const Node e : elements(i)) {
        const int64_t mark = nodes_[e].mark, unmet = mark == kAbsorbed ? weight : now + nodes_[e].degree;
        nodes_[e].mark = (mark >= now ? mark : unmet) - weight;
      }
    }
  }

  // Drops from the lists of each i in L_p what p now covers, and bounds its degree outside L_p by
  // |A_i \ L_p| + Σ |L_e \ L_p|.
  void update_variables(Node p) {
    const int64_t now = now_;
    checksums_.clear();
    for (const Node i : whole_list(p)) {
      Vertex& v = nodes_[i];
      Node *const first = list(i), *out = first;
      int64_t outside = 0;
      uint32_t checksum = 0;
      for (const Node e : elements(i)) {
        const int64_t beyond = nodes_[e].mark - now;
        if (beyond > 0) *out++ = e, outside += beyond, checksum += e;
        else if (beyond == 0) absorb(e, p);  // L_e lies within L_p
      }
      Node* const first_variable = out;
      for (const Node j : variables(i)) {
        const Node weight = std::max(nodes_[j].weight, 0);
        *out = j, out += weight > 0, outside += weight, checksum += weight > 0 ? j : 0;
      }
      if (outside == 0 && !is_halo(i)) {  // eliminating i along with p makes no fill
        nodes_[p].degree += v.weight, weight_left_ += v.weight;
        merge(i, p);
        continue;
      }
      *out++ = *first_variable, *first_variable = *first, *first = p;  // in the place of p, or of an element it absorbed
      v.elements = Node(first_variable - first) + 1, v.length = Node(out - first);
      v.degree = Node(std::min<int64_t>(v.degree, outside));
      checksums_.push_back({i, checksum, kNone});
    }
  }

  // Variables of L_p with the same lists become one. A hash table of the lists' checksums finds them.
  void merge_twins() {
    const Node count = Node(checksums_.size());
    if (count < 2) return;
    const int bits = 33 - __builtin_clz(count);
    table_.assign(size_t(1) << bits, kNone);
    for (Node k = 0; k < count; ++k) {
      Checksum& own = checksums_[k];
      Node &head = table_[uint64_t(own.sum * 0x9e3779b97f4a7c15u) >> (64 - bits)], other = head;
      while (other != kNone && !(checksums_[other].sum == own.sum && are_twins(checksums_[other].node, own.node)))
        other = checksums_[other].next;
      if (other == kNone) {
        own.next = std::exchange(head, k);
      } else {
        nodes_[checksums_[other].node].weight += nodes_[own.node].weight;
        merge(own.node, checksums_[other].node);
      }
    }
  }

  bool are_twins(Node i, Node j) {
    if (nodes_[i].length != nodes_[j].length || is_halo(i) != is_halo(j)) return false;
    if (std::equal(list(i), list(i) + nodes_[i].length, list(j))) return true;
    const int64_t seen = now_ += largest_element_ + 1;
    for (const Node k : whole_list(i)) nodes_[k].mark = seen;
    return std::all_of(list(j), list(j) + nodes_[j].length, [&](Node k) { return nodes_[k].mark == seen; });
  }

  // Completes the degrees of the variables that are left in L_p, which are candidates again.
  void rank_variables(Node p) {
    Node* out = list(p);
    for (const Node i : whole_list(p)) {
      Vertex& v = nodes_[i];
      if (v.weight == 0) continue;
      *out++ = i, v.weight = -v.weight;
      const Node clique = nodes_[p].degree - v.weight;
      v.degree = Node(std::min<int64_t>(int64_t(v.degree) + clique, weight_left_ - v.weight));
      if (!is_halo(i)) candidates_.insert(i, score(v.degree, clique, v.weight));
    }
    nodes_[p].length = Node(out - list(p));
  }

  struct Checksum { Node node; uint32_t sum; Node next; };

  const Node inner_;  // the halo is numbered from here
  std::vector<Vertex> nodes_;
  std::unique_ptr<Node[]> lists_;
  std::vector<Node> next_member_, table_;
  std::vector<Checksum> checksums_;
  Offset used_ = 0, room_;  // in `lists_`
  int64_t now_ = 1;  // grows past every mark, which clears them all
  Node weight_left_, largest_element_ = 0;
  Buckets candidates_;
};

// Writes the order. If the region has no halo, `parents` and `counts` may take the tree of its factor, as from
// `elimination_tree` but not in postorder. An element's parent is the one that absorbed it, which holds all its rows.
void minimum_degree(const Region& region, const Stop& stop, Vector<Node> order, std::optional<Vector<Node>> parents,
                    std::optional<Vector<Node>> counts) {
  const Node n = region.size();
  QuotientGraph graph(region);
  std::vector<Node> places(parents ? n : 0);
  for (Node k = 0; k < n;) {
    stop.check();
    const Node pivot = graph.eliminate(), first = k;
    Node i = pivot;
    do order(k++) = i;
    while ((i = graph.next_member(i)) != pivot);
    if (!parents) continue;
    places[pivot] = first;
    for (Node j = k - 1, count = graph.element_weight(pivot); j >= first; --j)
      (*counts)(j) = count += region.weights[order(j)], (*parents)(j) = j + 1;
    (*parents)(k - 1) = ~pivot;  // until its absorber is known
  }
  for (Node k = 0; k < n; ++k) {
    order(k) = region.names[order(k)];
    if (!parents || (*parents)(k) >= 0) continue;
    const Node absorber = graph.absorber(~(*parents)(k));
    (*parents)(k) = absorber == kNone ? kNone : places[absorber];
  }
}

const Bindings bindings{[](nb::module_& m) {
  m.def("minimum_degree", &minimum_degree, nb::arg(), nb::arg(), nb::arg(), nb::arg("parents") = nb::none(),
        nb::arg("counts") = nb::none(), nb::call_guard<nb::gil_scoped_release>());
}};

}  // namespace
}  // namespace krylovqr
