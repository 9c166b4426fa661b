// Passes over tall dense arrays.
#include "passes.hpp"
#include "sketch.hpp"
#include "stages.hpp"

namespace krylovqr {
namespace {

void clear(const Array& out) {
  with_real_type(out, [&](auto zero) {
    const auto Y = panel<decltype(zero)>(out);
    auto stage = [&](int, Rows rows) { std::fill(Y.row(rows.begin), Y.row(rows.end), zero); };
    sweep(Y.n, 1024, Pool::parts_for(double(Y.n) * Y.k), stage);
  });
}

void copy(const Array& x, const Array& out) {
  with_real_type(x, [&](auto real) {
    const auto X = panel<decltype(real)>(x);
    auto into = [&](auto Y) {
      require(Y.k == X.k, "operands differ in width");
      auto stage = [&](int, Rows rows) { std::copy(X.row(rows.begin), X.row(rows.end), Y.row(rows.begin)); };
      sweep(X.n, 1024, Pool::parts_for(double(X.n) * X.k), stage);
    };
    holds<float>(out) ? into(panel<float>(out, X.n)) : into(panel<double>(out, X.n));
  });
}

void add(const Array& x, const Array& out, Scalar alpha, const Terms& terms) {
  with_real_type(out, [&](auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x), Y = panel<T>(out, X.n);
    const Sum<T> sum = sum_of<T>(alpha, terms, Y.n);
    const int parts = Pool::parts_for(double(Y.n) * Y.k);
    Pool::run(parts, [&](int part) {
      const Rows rows = share_of(Y.n, part, parts, 16);
      add_entries(sum, X.data, Y.data, rows.begin * Y.k, rows.end * Y.k);
    });
  });
}

void sketch(const Array& v, uint64_t key, int nonzeros, int64_t offset, const Array& out) {
  with_real_type(v, [&](auto real) {
    using T = decltype(real);
    count_sketch(panel<T>(v), key, nonzeros, offset, panel<T>(out));
  });
}

void solve(const Array& v, Small factors, const std::optional<Array>& out, std::optional<Result> G) {
  with_real_type(v, [&](auto real) {
    using T = decltype(real);
    const Panel<T> V = panel<T>(v);
    const int groups = factors.shape(1), m = V.columns() / groups;
    require(int(factors.shape(2)) == m && int(factors.shape(3)) == m, "the factors do not fit the panel");
    const PanelStages<T> stages(groups, m, Pool::parts_for(double(V.n) * V.columns() * (1 + m / 8.0)));
    stages.solve(V, factors.data(), factors.shape(0), panel<T>(out, V.n), G ? G->data() : nullptr);
  });
}

template <class T> void require_fit(const Panel<T>& V, const Small& C, const Panel<T>& out) {
  require(C.ndim() == 3 && int(C.shape(0) * C.shape(1)) == V.columns() && int(C.shape(0) * C.shape(2)) == out.columns(),
          "the coefficients do not fit the panels");
}

const Bindings bindings{[](nb::module_& m) {
  using nb::arg;
  m.def("clear", &clear);
  m.def("copy", &copy);
  m.def("add", &add);
  m.def("count_sketch", &sketch);
  m.def("inner", &inner);
  m.def("solve", &solve, arg(), arg(), arg().none(), arg().none());
  m.def("combine", &combine, arg(), arg(), arg(), arg().none(), arg().none());
  m.def("advance", &advance);
}};

}  // namespace

void inner(const Array& u, const Array& v, Result G) {
  with_real_type(u, [&](auto real) {
    using T = decltype(real);
    const Panel<T> U = panel<T>(u), V = panel<T>(v, U.n);
    with_stages<true>(U, V, G.shape(0), 0, [&](auto stages) {
      typename decltype(stages)::Inner inner(stages, U, V, U.same_as(V));
      sweep(U.n, stages.chunk(), stages.parts, inner);
      inner.finish(G.data());
    });
  });
}

void combine(const Array& v, Small C, const Array& out, const std::optional<Array>& add, std::optional<Result> G) {
  with_real_type(v, [&](auto real) {
    using T = decltype(real);
    const Panel<T> V = panel<T>(v), Y = panel<T>(out, V.n);
    require_fit(V, C, Y);
    with_stages<true>(V, Y, C.shape(0), V.k, [&](auto stages) {
      typename decltype(stages)::Combine update(stages, V, C.data(), Y, panel<T>(add, V.n));
      if (!G) return sweep(V.n, stages.chunk(), stages.parts, update);
      typename decltype(stages)::Inner gram(stages, Y, Y, true);
      sweep(V.n, stages.chunk(), stages.parts, update, gram);
      gram.finish(G->data());
    });
  });
}

void advance(const Array& x, const Array& s, const Array& z, Small step, Small beta) {
  with_real_type(x, [&](auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x), S = panel<T>(s, X.n), Z = panel<T>(z, X.n);
    require_fit(S, step, X), require_fit(S, beta, Z);
    with_stages(S, X, step.shape(0), S.k, [&](auto stages) {
      typename decltype(stages)::Combine move(stages, S, step.data(), X, X), steer(stages, S, beta.data(), S, Z);
      sweep(X.n, stages.chunk(), stages.parts, move, steer);
    });
  });
}

}  // namespace krylovqr
