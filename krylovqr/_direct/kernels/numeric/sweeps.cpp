// X = Q·U⁻ᵀ·D⁻¹·L⁻¹·P·B, for unit triangles stored by fronts, and scaled permutations. The sums are in double
// precision, whatever the factors. Blocks are row-major, and their columns are the SIMD lanes.
//
// Subtrees are swept side by side. So each has a copy of its root's border, after the n rows of the block, and the rows
// of its fronts point there.
#include <numeric>

#include "dense.hpp"
#include "team.hpp"

namespace krylovqr {
namespace {

// One end of the map: a triangle, and the scaled permutation that pairs its row i with row order[i] of a block.
struct Half {
  const void* values;
  const Node *rows, *copied, *order;  // the borders, and the rows that the copies stand for
  const double* scales;
  double imaginary_sign;

  explicit Half(nb::handle half)
      : values(nb::cast<Flat>(half.attr("values"), false).data()),
        rows(field<const Node>(half, "rows")),
        copied(field<const Node>(half, "copied")),
        order(field<const Node>(half, "order")),
        scales(field<const double>(half, "scales")),
        imaginary_sign(nb::cast<bool>(half.attr("conjugate")) ? -1 : 1) {}
};

struct Factors {
  Fronts fronts;
  Schedule schedule;
  Half L, U;
  const void *below, *diagonal, *above;  // D⁻¹: column j has diagonal[j] and below[j], and row j has above[j]
  Offset copies;
};

// Works on `pitch` real columns, a multiple of the W lanes of a vector.
template <class T, int W> class Sweeps {
 public:
  Sweeps(const Factors& factors, double* block, int pitch) : F_(factors), fronts_(factors.fronts), block_(block), pitch_(pitch) {}

  void run(const Team& team) const {
    const Node n = fronts_.size();
    const Span<const Node> roots = F_.schedule.roots, top = F_.schedule.top;
    std::fill_n(row(n), F_.copies * pitch(), 0.0);
    const auto goes_on = [&](int worker, Node f) { return fronts_.height(f) <= kStrip || !team.stopped(worker); };
    team.share(roots.size(), [&](Offset t, int worker) {
      for (Node f = fronts_.firsts[roots.first[t]]; f <= roots.first[t] && goes_on(worker, f); ++f) forward(f);
    });
    for (Offset c = 0; c < F_.copies; ++c)
      for (int v = 0; v < pitch(); ++v) row(F_.L.copied[c])[v] += row(n + c)[v];
    for (const Node* f = top.first; f != top.last && goes_on(team.first, *f); ++f) forward(*f);
    for (const Node* f = top.last; f != top.first && goes_on(team.first, f[-1]); --f) backward(f[-1]);
    for (Offset c = 0; c < F_.copies; ++c) std::copy_n(row(F_.U.copied[c]), pitch(), row(n + c));
    team.share(roots.size(), [&](Offset t, int worker) {
      for (Node f = roots.first[t]; f >= fronts_.firsts[roots.first[t]] && goes_on(worker, f); --f) backward(f);
    });
  }

 private:
  using V = Vec<double, W>;
  static constexpr int kGroup = !kComplex<T> && W > 2 ? 8 : 4;  // columns of a triangle that are read side by side

  int pitch() const { return W < kWidth<double> ? W : pitch_; }
  double* row(Offset i) const { return block_ + i * pitch(); }

  static INLINE V scaled(T a, V x) {
    if constexpr (kComplex<T>) return double(a.real()) * x + double(a.imag()) * times_i(x);
    else return double(a) * x;
  }

  // Calls visit(i, x) for each row i of a front from `first` on, with its place x in the block.
  template <class Visit> INLINE void for_each_row(const Half& half, Node f, Node first, int v, Visit&& visit) const {
    const Offset pivots = fronts_.pivots(f), height = fronts_.height(f), step = pitch();
    const Node* border = half.rows + fronts_.row_starts[f];
    double *const block = block_ + v, *const own = block + fronts_.columns[f] * step;
    for (Offset i = first; i < pivots; ++i) visit(i - first, own + i * step);
    for (Offset i = pivots; i < height; ++i) visit(i - first, block + border[i - pivots] * step);
  }

  Dense<const T> columns(const Half& half, Node f, Node j) const {
    const Trapezoid<const T> panel{static_cast<const T*>(half.values) + fronts_.value_starts[f], fronts_.height(f)};
    return {panel.at(j, j), panel.pitch(j)};
  }

  void forward(Node f) const {
    const Node pivots = fronts_.pivots(f);
    for (Node j = 0; j < pivots; j += kGroup)
      with_constant<kGroup>(std::min(kGroup, pivots - j), [&](auto C) { forward_group<C()>(f, j); });
    divide(fronts_.columns[f], fronts_.columns[f + 1]);
  }

  void backward(Node f) const {
    const Node pivots = fronts_.pivots(f);
    for (Node j = (ceil_div(pivots, kGroup) - 1) * kGroup; j >= 0; j -= kGroup)
      with_constant<kGroup>(std::min(kGroup, pivots - j), [&](auto C) { backward_group<C()>(f, j); });
  }

  // Solves for the unknowns j … j + C − 1 of a front, and takes their columns of L off the rows below.
  template <int C> void forward_group(Node f, Node j) const {
    const Dense<const T> L = columns(F_.L, f, j), below = L.from(C, 0);
    for (int v = 0; v < pitch(); v += W) {
      V x[C], turned[C];
      const auto term = [&](T l, int c) __attribute__((always_inline)) {
        if constexpr (kComplex<T>) return double(l.real()) * x[c] + double(l.imag()) * turned[c];
        else return double(l) * x[c];
      };
      UNROLL for (int c = 0; c < C; ++c) {
        double* own = row(fronts_.columns[f] + j + c) + v;
        x[c] = load<double, W>(own);
        UNROLL for (int t = 0; t < c; ++t) x[c] -= term(L(c, t), t);
        store(own, x[c]);
        if constexpr (kComplex<T>) turned[c] = F_.L.imaginary_sign * times_i(x[c]);
      }
      for_each_row(F_.L, f, j + C, v, [&](Offset i, double* y) __attribute__((always_inline)) {
        V rest = load<double, W>(y);
        UNROLL for (int c = 0; c < C; ++c) rest -= term(below(i, c), c);
        store(y, rest);
      });
    }
  }

  template <int C> void backward_group(Node f, Node j) const {
    const Dense<const T> U = columns(F_.U, f, j), below = U.from(C, 0);
    for (int v = 0; v < pitch(); v += W) {
      V real[C] = {}, imag[C] = {};
      const auto add = [&](T u, int c, V x) __attribute__((always_inline)) {
        real[c] += double(std::real(u)) * x;
        if constexpr (kComplex<T>) imag[c] += double(u.imag()) * x;
      };
      for_each_row(F_.U, f, j + C, v, [&](Offset i, const double* y) __attribute__((always_inline)) {
        const V x = load<double, W>(y);
        UNROLL for (int c = 0; c < C; ++c) add(below(i, c), c, x);
      });
      UNROLL for (int c = C - 1; c >= 0; --c) {
        double* own = row(fronts_.columns[f] + j + c) + v;
        V x = load<double, W>(own) - real[c];
        if constexpr (kComplex<T>) x -= F_.U.imaginary_sign * times_i(imag[c]);
        store(own, x);
        UNROLL for (int t = 0; t < c; ++t) add(U(c, t), t, x);
      }
    }
  }

  void divide(Node first, Node end) const {
    const T *below = static_cast<const T*>(F_.below), *above = static_cast<const T*>(F_.above);
    const T* diagonal = static_cast<const T*>(F_.diagonal);
    for (Node j = first; j < end; ++j) {
      const bool is_pair = below[j] != T(0);
      for (int v = 0; v < pitch(); v += W) {
        const V x = load<double, W>(row(j) + v);
        store(row(j) + v, scaled(diagonal[j], x));
        if (!is_pair) continue;
        const V y = load<double, W>(row(j + 1) + v);
        store(row(j) + v, scaled(diagonal[j], x) + scaled(above[j], y));
        store(row(j + 1) + v, scaled(below[j], x) + scaled(diagonal[j + 1], y));
      }
      j += is_pair;
    }
  }

  const Factors& F_;
  const Fronts& fronts_;
  double* const block_;
  const int pitch_;
};

// The real columns that the sweeps take for k: one narrow vector, or some full ones.
int padded(int k) { return k <= 2 ? k : ceil_div(k, kWidth<double>) * kWidth<double>; }

template <class T> void sweep(const Factors& factors, double* block, int pitch, const Team& team) {
  if constexpr (!kComplex<T>) {
    if (pitch == 1) return Sweeps<T, 1>(factors, block, pitch).run(team);
  }
  pitch == 2 ? Sweeps<T, 2>(factors, block, pitch).run(team) : Sweeps<T, kWidth<double>>(factors, block, pitch).run(team);
}

using Sweep = void (*)(const Factors&, double*, int, const Team&);

template <class S> void solve_columns(const Factors& F, Sweep run, Panel<S> B, Panel<S> X, Rows columns, double* block, const Team& team) {
  constexpr Offset kRowsAtOnce = 8192;
  const int k = columns.size(), pitch = padded(k);
  const Offset n = F.fronts.size();
  const auto for_each_row = [&](auto visit) {
    team.share(ceil_div(n, kRowsAtOnce), [&](Offset t, int) {
      for (Offset i = t * kRowsAtOnce; i < std::min(n, (t + 1) * kRowsAtOnce); ++i) visit(i);
    });
  };
  for_each_row([&](Offset i) {
    const S* b = B.row(F.L.order[i]) + columns.begin;
    for (int j = 0; j < pitch; ++j) block[i * pitch + j] = j < k ? F.L.scales[i] * b[j] : 0;
  });
  {
    [[maybe_unused]] const FlushSubnormals flush;
    run(F, block, pitch, team);
  }
  for_each_row([&](Offset i) {
    S* x = X.row(F.U.order[i]) + columns.begin;
    for (int j = 0; j < k; ++j) x[j] = S(F.U.scales[i] * block[i * pitch + j]);
  });
}

// Threads take runs of `width` real columns, each with its own row of `work`; if there is one row, they share the tree.
// X may be B.
void sweep_fronts(nb::handle fronts, nb::handle schedule, nb::handle lower, nb::handle upper, Flat below, Flat diagonal,
                  Flat above, const Array& b, const Array& x, int width, int threads, Result work) {
  const Factors F{Fronts(fronts), Schedule(schedule), Half(lower), Half(upper), below.data(), diagonal.data(), above.data(),
                  Offset(length(lower, "copied"))};
  const Sweep run = holds<float>(diagonal) ? is_complex(diagonal) ? sweep<std::complex<float>> : sweep<float>
                                           : is_complex(diagonal) ? sweep<std::complex<double>> : sweep<double>;
  require(is_complex(diagonal) <= is_complex(b), "complex factors need a complex block");
  require(Offset(work.shape(1)) >= (F.fronts.size() + F.copies) * padded(width), "too little room to work in");
  Interrupt interrupt;
  with_real_type(b, [&](auto real) {
    using S = decltype(real);
    const Panel<S> B = panel<S>(b, F.fronts.size()), X = panel<S>(x, B.n);
    require(X.k == B.k, "operands differ in width");
    const Team all{interrupt, 0, threads}, by_columns{interrupt, 0, int(work.shape(0))};
    by_columns.share(ceil_div(B.k, width), [&](Offset t, int worker) {
      const Rows columns{t * width, std::min<Offset>(B.k, (t + 1) * width)};
      solve_columns(F, run, B, X, columns, work.data() + worker * work.shape(1), by_columns.size > 1 ? all.only(worker) : all);
    });
  });
  interrupt.rethrow();
}

// The borders as the sweeps need them, once pivoting has moved row i to places[i].
void sweep_rows(nb::handle all_fronts, nb::handle whole_schedule, Vector<const Node> places, Vector<Node> rows, Vector<Node> copied) {
  const Fronts fronts(all_fronts);
  const Schedule schedule(whole_schedule);
  nb::gil_scoped_release released;
  std::vector<Node> place(places.data(), places.data() + places.size());
  const auto relabel = [&](Node f) {
    Node* out = rows.data() + fronts.row_starts[f];
    for (const Node i : fronts.border(f)) *out++ = place[i];
  };
  for (const Node f : schedule.top) relabel(f);
  Node copies = 0;
  for (const Node root : schedule.roots) {
    for (const Node i : fronts.border(root)) copied(copies) = places(i), place[i] = fronts.size() + copies++;
    for (Node f = fronts.firsts[root]; f <= root; ++f) relabel(f);
  }
}

const Bindings bindings{[](nb::module_& m) {
  m.def("sweep_fronts", &sweep_fronts);
  m.def("sweep_rows", &sweep_rows);
  m.def("sweep_pitch", &padded);
}};

}  // namespace
}  // namespace krylovqr
