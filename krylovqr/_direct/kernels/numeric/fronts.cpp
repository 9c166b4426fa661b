// The multifrontal method (Duff and Reid, 1983; Liu, 1992). A front is a dense matrix that sums its pivots' entries of
// A and its children's updates. Its pivots' columns, the panel, are eliminated where the factors are stored. What
// that leaves in the border is its own update, which waits on a stack for the parent.
#include <numeric>

#include "pivots.hpp"
#include "team.hpp"

namespace krylovqr {
namespace {

// What one side of the fronts takes from A, in double precision: column j of the side is row order[j] of this CSR
// matrix, and that matrix's column c goes to row position[c]. The scales are in the order of the pivots.
struct Source {
  const Offset* starts;
  const Node *columns, *order, *position;
  const void* values;
  const double *row_scales, *column_scales;

  explicit Source(nb::handle source)
      : starts(field<const Offset>(source, "starts")),
        columns(field<const Node>(source, "columns")),
        order(field<const Node>(source, "order")),
        position(field<const Node>(source, "position")),
        values(nb::cast<Flat>(source.attr("values"), false).data()),
        row_scales(field<const double>(source, "row_scales")),
        column_scales(field<const double>(source, "column_scales")) {}
};

template <class T> class Multifrontal {
 public:
  Multifrontal(const Fronts& fronts, const Schedule& schedule, const std::vector<Source>& sources, PivotRule rule,
               Gemm<T> gemm, int threads, T* factors, Pivots<T> pivots, T* stacks)
      : fronts_(fronts), schedule_(schedule), sources_(sources), sides_(sources.size()), rule_(rule), gemm_(gemm),
        factors_(factors), pivots_(pivots), stacks_(stacks), updates_(fronts.count), workers_(threads) {
    Node height = 0;
    Offset strip = 0;
    for (Node f = 0; f < fronts.count; ++f) {
      height = std::max(height, fronts.height(f));
      strip = std::max(strip, Offset(fronts.height(f)) * std::min(fronts.pivots(f), kStrip));
    }
    for (Worker& worker : workers_) {
      worker.local.reset(new Node[fronts.size()]), worker.relative.reset(new Node[height]);
      worker.scaled.reset(new Real<T>[sides_ * strip * (1 + kComplex<T>)]);
    }
  }

  // Each subtree goes to one worker, and then all share each front above.
  Perturbations run(const Team& team) {
    [[maybe_unused]] const FlushSubnormals flush;
    std::iota(pivots_.origins, pivots_.origins + fronts_.size(), 0);
    team.share(schedule_.roots.size(), [&](Offset t, int worker) {
      const Node root = schedule_.roots.first[t];
      for (Node f = fronts_.firsts[root]; f < root; ++f)
        place(f, schedule_.held + worker * schedule_.subtree_stack, schedule_.subtree_stack);
      place(root, 0, 0);
      for (Node f = fronts_.firsts[root]; f <= root && !stopped(team, worker, f); ++f) factor(f, team.only(worker));
    });
    for (const Node f : schedule_.top) {
      if (stopped(team, 0, f)) break;
      place(f, schedule_.held, schedule_.top_stack);
      factor(f, fronts_.height(f) > kStrip ? team : team.only(0));
    }
    return {moved_, zero_};
  }

 private:
  static constexpr Node kRowsAtOnce = 96;  // of a strip, which stay in cache while they are solved for

  struct Worker {
    std::unique_ptr<Node[]> local;       // the place in the front of each row of the matrix
    std::unique_ptr<Node[]> relative;    // and of each row of a child's update
    std::unique_ptr<Real<T>[]> scaled;   // L·D and U·D in the current strip
  };

  // The front's strips are those of its panel, and then those of its update.
  struct Front {
    Node index, pivots, height, panel_strips, strips;
    Trapezoid<T> panel[2], update[2];
    const Node* local;

    Node start(Node strip) const { return strip < panel_strips ? strip * kStrip : pivots + (strip - panel_strips) * kStrip; }
    Node width(Node strip) const { return std::min(kStrip, (strip < panel_strips ? pivots : height) - start(strip)); }

    // The strip, from its first diagonal entry on.
    Dense<T> block(int side, Node strip) const {
      const Node j = start(strip);
      return {strip < panel_strips ? panel[side].at(j, j) : update[side].at(j - pivots, j - pivots), height - j};
    }
  };

  // Reading the clock would be felt beside the smallest fronts.
  bool stopped(const Team& team, int worker, Node f) const {
    return f % 16 == 0 || fronts_.height(f) > kStrip ? team.stopped(worker) : team.interrupt.heard();
  }

  void place(Node f, Offset area, Offset area_size) {
    const Offset start = schedule_.update_starts[f];
    updates_[f] = stacks_ + sides_ * (area + start + (start < 0 ? area_size : 0));
  }

  Trapezoid<T> update(Node f, int side) const { return {updates_[f] + side * fronts_.update_entries(f), fronts_.borders[f]}; }

  Front open(Node f, Node* local) const {
    const Node pivots = fronts_.pivots(f), height = fronts_.height(f), panel_strips = ceil_div(pivots, kStrip);
    Node place = 0;
    for (Node i = fronts_.columns[f]; i < fronts_.columns[f + 1]; ++i) local[i] = place++;
    for (const Node i : fronts_.border(f)) local[i] = place++;
    T* lower = factors_ + fronts_.value_starts[f];
    T* upper = lower + (sides_ - 1) * fronts_.value_starts[fronts_.count];
    return {f, pivots, height, panel_strips, panel_strips + ceil_div(height - pivots, kStrip),
            {{lower, height}, {upper, height}}, {update(f, 0), update(f, sides_ - 1)}, local};
  }

  void factor(Node f, const Team& team) {
    const Front front = open(f, workers_[team.first].local.get());
    team.share(front.pivots ? front.panel_strips : front.strips, [&](Node strip, int worker) {
      for (int side = 0; side < sides_; ++side) {
        const Dense<T> block = front.block(side, strip);
        std::fill_n(block.data, block.pitch * front.width(strip), T(0));
        if (front.pivots) add_entries(front, side, strip);
      }
      add_children(front, strip, workers_[worker]);
    });
    for (Node strip = 0; strip < front.panel_strips && !team.interrupt.heard(); ++strip) eliminate(front, strip, team);
  }

  void eliminate(const Front& front, Node current, const Team& team) {
    const Node start = front.start(current), width = front.width(current), height = front.height - start;
    Strip<T> strip(front.panel, start, width, pivots_.from(fronts_.columns[front.index] + start), rule_);
    if (const auto [moved, zero] = strip.factor_square(); moved) moved_ += moved, zero_ += zero;

    T* scaled = reinterpret_cast<T*>(workers_[team.first].scaled.get());
    const Dense<T> Y[2] = {{scaled, height}, {scaled + Offset(sides_ - 1) * height * width, height}};
    team.share(ceil_div(height - width, kRowsAtOnce), [&](Node chunk, int) {
      const Node first = width + chunk * kRowsAtOnce;
      for (int side = 0; side < sides_; ++side) strip.solve_rows(side, first, std::min(kRowsAtOnce, height - first), Y[side]);
    });

    // The update is first written here, and the children's share of it is added last, while it is in cache.
    team.share(front.strips - current - 1, [&](Node t, int worker) {
      const Node later = current + 1 + t, below = front.start(later) - start;
      const bool in_update = later >= front.panel_strips;
      for (int side = 0; side < sides_; ++side)
        subtract<T>({front.block(side, later), front.block(side, current).from(below, 0), Y[1 - side].from(below, 0),
                     height - below, front.width(later), width, rule_.hermitian, true, in_update && current == 0}, gemm_);
      if (in_update && current == front.panel_strips - 1) add_children(front, later, workers_[worker]);
    });
  }

  void add_entries(const Front& front, int side, Node strip) const {
    using Wide = std::conditional_t<kComplex<T>, std::complex<double>, double>;
    const Source& A = sources_[side];
    const Wide* values = static_cast<const Wide*>(A.values);
    const Dense<T> block = front.block(side, strip);
    const Node start = front.start(strip), first = fronts_.columns[front.index] + start;
    for (Node j = first; j < first + front.width(strip); ++j) {
      if (j < fronts_.size() - 8) {
        const Offset ahead = A.starts[A.order[j + 4]];
        __builtin_prefetch(A.starts + A.order[j + 8]), __builtin_prefetch(A.columns + ahead), __builtin_prefetch(values + ahead);
      }
      for (Offset e = A.starts[A.order[j]], end = A.starts[A.order[j] + 1]; e < end; ++e) {
        const Node i = A.position[A.columns[e]];
        if (i < j) continue;
        const Wide entry = values[e] * A.row_scales[i] * A.column_scales[j];
        block(front.local[i] - start, j - first) = T(conjugate_if(rule_.hermitian, entry));
      }
    }
  }

  // The extend-add, for the columns of each child's update that fall in one strip.
  NOINLINE void add_children(const Front& front, Node strip, Worker& worker) const {
    const Node start = front.start(strip), width = front.width(strip);
    Node* relative = worker.relative.get();
    fronts_.for_each_child(front.index, [&](Node child) {
      const Span<const Node> rows = fronts_.border(child);
      const Node size = rows.size();
      Node first = size;
      for (Node place; first > 0 && (place = front.local[rows.first[first - 1]] - start) >= 0;) relative[--first] = place;
      for (int side = 0; side < sides_; ++side) {
        const Dense<T> block = front.block(side, strip);
        const Trapezoid<T> from = update(child, side);
        for (Node j = first; j < size && relative[j] < width; ++j) {
          T* __restrict sum = &block(0, relative[j]);
          const T* __restrict term = from.at(j, j);
          const Node* places = relative + j;
          _Pragma("GCC unroll 4") for (Node i = 0; i < size - j; ++i) sum[places[i]] += term[i];
        }
      }
    });
  }

  const Fronts& fronts_;
  const Schedule& schedule_;
  const std::vector<Source>& sources_;
  const int sides_;
  const PivotRule rule_;
  const Gemm<T> gemm_;
  T* const factors_;
  const Pivots<T> pivots_;
  T* const stacks_;
  std::vector<T*> updates_;
  std::vector<Worker> workers_;
  std::atomic<Node> moved_{0}, zero_{0};
};

// `factors` takes L and then U, if there are two sources. `gemm` is a capsule of scipy.linalg.cython_blas.
// Returns the `Perturbations`.
nb::tuple factor_fronts(nb::handle all_fronts, nb::handle whole_schedule, nb::list all_sources, bool hermitian,
                        double sign, nb::capsule gemm, int threads, Flat factors, Flat inverse, Flat coupling,
                        Vector<Node> origins, Flat stacks) {
  const Fronts fronts(all_fronts);
  const Schedule schedule(whole_schedule);
  std::vector<Source> sources;
  for (const nb::handle source : all_sources) sources.emplace_back(source);
  const PivotRule rule{sources.size() == 1, hermitian, sign};
  void* const routine = gemm.data();
  Interrupt interrupt;
  Perturbations perturbed;
  const auto run = [&](auto scalar) {
    using T = decltype(scalar);
    const Pivots<T> pivots{data<T>(inverse), data<T>(coupling), origins.data()};
    Multifrontal<T> method(fronts, schedule, sources, rule, reinterpret_cast<Gemm<T>>(routine), threads, data<T>(factors),
                           pivots, data<T>(stacks));
    perturbed = method.run({interrupt, 0, threads});
  };
  {
    nb::gil_scoped_release released;
    if (holds<float>(factors)) is_complex(factors) ? run(std::complex<float>{}) : run(float{});
    else is_complex(factors) ? run(std::complex<double>{}) : run(double{});
  }
  interrupt.rethrow();
  return nb::make_tuple(perturbed.moved, perturbed.zero);
}

const Bindings bindings{[](nb::module_& m) { m.def("factor_fronts", &factor_fronts); }};

}  // namespace
}  // namespace krylovqr
