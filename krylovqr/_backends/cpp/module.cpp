// Python bindings, built once per instruction set. `cpu.py` is the only caller: it prepares the
// small matrices, real and in double, and allocates every output.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <stdexcept>

#include "block_stages.hpp"
#include "panel_stages.hpp"
#include "sketch.hpp"
#include "sparse.hpp"

namespace nb = nanobind;

namespace krylovqr {
namespace {

using Array = nb::ndarray<nb::ro, nb::device::cpu>;
using Flat = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Small = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
using Result = nb::ndarray<double, nb::c_contig, nb::device::cpu>;
using Scalar = std::complex<double>;
using Terms = std::vector<std::pair<Scalar, Array>>;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

template <class A> bool is_complex(const A& array) { return array.dtype().code == uint8_t(nb::dlpack::dtype_code::Complex); }
template <class T, class A> bool holds(const A& array) {
  return array.dtype() == nb::dtype<T>() || array.dtype() == nb::dtype<std::complex<T>>();
}

template <class T> Panel<T> panel(const Array& array, int64_t n = -1) {
  const int dims = array.ndim(), parts = 1 + is_complex(array);
  require(holds<T>(array) && (dims == 2 || dims == 3), "expected a block or panel of the operands' dtype");
  const int64_t rows = array.shape(dims - 2), k = array.shape(dims - 1);
  require(n < 0 || rows == n, "operands differ in length");
  require(rows * k == 0 || ((k == 1 || array.stride(dims - 1) == 1) && (rows == 1 || array.stride(dims - 2) == k)),
          "slabs must be C-contiguous");
  return {static_cast<T*>(const_cast<void*>(array.data())), dims == 3 ? int(array.shape(0)) : 1,
          dims == 3 ? array.stride(0) * parts : 0, rows, int(k * parts)};
}

template <class T> Panel<T> panel(const std::optional<Array>& array, int64_t n) {
  return array ? panel<T>(*array, n) : Panel<T>{};
}

// Calls f(T{}) without the GIL, for the real type T beneath the array's dtype.
template <class F> void with_real_type(const Array& array, F&& f) {
  nb::gil_scoped_release released;
  holds<float>(array) ? f(float{}) : f(double{});
}

// Calls f with the stages that suit the shapes, for a pass of `work` multiply-adds per row.
template <class T, class F> void with_stages(const Panel<T>& U, const Panel<T>& V, int groups, double work, F&& f) {
  const int parts = Pool::parts_for(U.n * (work + U.columns() * (1 + V.columns() / 8.0 / groups)));
  if (U.slabs == 1 && V.slabs == 1 && U.k == V.k && BlockStages<T>::suit(U.k / groups))
    f(BlockStages<T>(groups, U.k / groups, parts));
  else
    f(PanelStages<T>(groups, U.columns() / groups, parts));
}

template <class T> Sum<T> sum_of(Scalar alpha, const Terms& terms, int64_t n) {
  require(terms.size() <= 3, "expected at most three more terms");
  Sum<T> sum(alpha);
  for (const auto& [c, Y] : terms) sum.append(c, panel<T>(Y, n).data);
  return sum;
}

template <class T> T* data(const Flat& array) { return static_cast<T*>(const_cast<void*>(array.data())); }

struct Matrix {
  Flat starts, columns, values;
  Flat slice_starts, slice_columns, slice_values;  // of `Diagonals`, or empty

  // Calls f(sparse, T{}) without the GIL.
  template <class F> void visit(const Array& block, F&& f) const {
    with_real_type(block, [&](auto real) {
      using T = decltype(real);
      require(holds<T>(values) && is_complex(values) <= is_complex(block), "the matrix was prepared for another dtype");
      auto with_index = [&](auto index) {
        using Index = decltype(index);
        const Csr<T, Index> csr{data<Index>(starts), data<Index>(columns), data<T>(values), is_complex(values),
                                int64_t(starts.size()) - 1};
        f(Sparse<T, Index>{csr, {data<int64_t>(slice_starts), data<int64_t>(slice_columns), data<T>(slice_values)}}, real);
      };
      starts.itemsize() == 4 ? with_index(int32_t{}) : with_index(int64_t{});
    });
  }
};

// Calls f on shares of 0 … count, on as many threads as a pass over the matrix is worth.
template <class A, class F> void in_parallel(const A& matrix, int64_t count, F&& f) {
  const int parts = Pool::parts_for(matrix.nonzeros());
  Pool::run(parts, [&](int part) { f(share_of(count, part, parts, 1)); });
}

// The largest distance of an entry from the diagonal.
int64_t reach(const Matrix& matrix) {
  std::atomic<int64_t> furthest{0};
  matrix.visit(Array(matrix.values), [&](auto A, auto) {
    in_parallel(A, A.n, [&](Rows rows) {
      int64_t mine = 0;
      for (int64_t i = rows.begin; i < rows.end; ++i)
        for (int64_t e = A.starts[i]; e < A.starts[i + 1]; ++e) mine = std::max(mine, std::abs(A.columns[e] - i));
      for (int64_t seen = furthest; seen < mine && !furthest.compare_exchange_weak(seen, mine);) continue;
    });
  });
  return furthest;
}

void count_diagonals(const Matrix& matrix, int64_t x_length, nb::ndarray<int64_t, nb::c_contig> counts) {
  matrix.visit(Array(matrix.values), [&](auto A, auto) {
    require(int64_t(counts.size()) == A.n / kSliceRows, "expected one count for each whole slice");
    in_parallel(A, counts.size(), [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s) counts.data()[s] = SliceOffsets(A, s * kSliceRows, x_length).count;
    });
  });
}

// The matrix with these arrays as its `Diagonals`, of which `columns` and `values` are filled in here.
Matrix with_diagonals(Matrix matrix, int64_t x_length, Flat starts, Flat columns, Flat values) {
  matrix.slice_starts = starts, matrix.slice_columns = columns, matrix.slice_values = values;
  matrix.visit(Array(values), [&](auto A, auto) {
    in_parallel(A, A.n / kSliceRows, [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s) A.diagonals.fill(A, s, x_length);
    });
  });
  return matrix;
}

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

void product(const Matrix& matrix, const Array& x, const Array& out, Scalar alpha, const Terms& terms) {
  matrix.visit(x, [&](auto A, auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x), Y = panel<T>(out, A.n);
    const int parts = Pool::parts_for(double(A.nonzeros() + A.n) * (1 + X.k / 4));
    const Sum<T> sum = sum_of<T>(alpha, terms, A.n);
    Pool::run(parts, [&](int part) { A.multiply(X, {A.cut(part, parts), A.cut(part + 1, parts)}, sum, Y.data); });
  });
}

void product_inner(const Matrix& matrix, const Array& x, const Array& out, Result G) {
  matrix.visit(x, [&](auto A, auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x, A.n), Y = panel<T>(out, A.n);
    const double work = (1 + X.k / 4) * double(A.nonzeros()) / std::max<int64_t>(A.n, 1);
    with_stages(X, Y, G.shape(0), work, [&](auto stages) {
      auto apply = [&, alone = Sum<T>(1)](int, Rows rows) { A.multiply(X, rows, alone, Y.data); };
      // The real form of a complex Hermitian XᴴAX is symmetric only after its parts are paired up.
      typename decltype(stages)::Inner inner(stages, X, Y, !is_complex(x));
      sweep(X.n, stages.chunk(), stages.parts, apply, inner);
      inner.finish(G.data());
    });
  });
}

void run_recurrence(const Matrix& matrix, const Array& k, nb::ndarray<const Scalar, nb::shape<-1, 3>, nb::c_contig> c,
                    int64_t reach, int levels) {
  matrix.visit(k, [&](auto A, auto real) {
    const auto K = panel<decltype(real)>(k, A.n);
    require(int(c.shape(0)) == K.slabs - 1 && levels > 0, "expected one row of coefficients per new slab");
    recurrence(A, K, c.data(), reach, levels, Pool::parts_for(double(A.nonzeros() + A.n) * (1 + K.k / 4)));
  });
}

void sketch(const Array& v, uint64_t key, int nonzeros, int64_t offset, const Array& out) {
  with_real_type(v, [&](auto real) {
    using T = decltype(real);
    count_sketch(panel<T>(v), key, nonzeros, offset, panel<T>(out));
  });
}

void inner(const Array& u, const Array& v, Result G) {
  with_real_type(u, [&](auto real) {
    using T = decltype(real);
    const Panel<T> U = panel<T>(u), V = panel<T>(v, U.n);
    with_stages(U, V, G.shape(0), 0, [&](auto stages) {
      typename decltype(stages)::Inner inner(stages, U, V, U.same_as(V));
      sweep(U.n, stages.chunk(), stages.parts, inner);
      inner.finish(G.data());
    });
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

void combine(const Array& v, Small C, const Array& out, const std::optional<Array>& add, std::optional<Result> G) {
  with_real_type(v, [&](auto real) {
    using T = decltype(real);
    const Panel<T> V = panel<T>(v), Y = panel<T>(out, V.n);
    require_fit(V, C, Y);
    with_stages(V, Y, C.shape(0), V.k, [&](auto stages) {
      typename decltype(stages)::Combine update(stages, V, C.data(), Y, panel<T>(add, V.n));
      if (!G) return sweep(V.n, stages.chunk(), stages.parts, update);
      typename decltype(stages)::Inner gram(stages, Y, Y, true);
      sweep(V.n, stages.chunk(), stages.parts, update, gram);
      gram.finish(G->data());
    });
  });
}

void advance(const Array& x, const Array& s, const Array& z, Small step, Small turn) {
  with_real_type(x, [&](auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x), S = panel<T>(s, X.n), Z = panel<T>(z, X.n);
    require_fit(S, step, X), require_fit(S, turn, Z);
    with_stages(S, X, step.shape(0), S.k, [&](auto stages) {
      typename decltype(stages)::Combine move(stages, S, step.data(), X, X), steer(stages, S, turn.data(), S, Z);
      sweep(X.n, stages.chunk(), stages.parts, move, steer);
    });
  });
}

nb::list instruction_sets() {
  nb::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
  if (avx2) names.append("avx2");
#endif
  names.append("portable");
  return names;
}

}  // namespace
}  // namespace krylovqr

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, m) {
  using namespace krylovqr;
  using nb::arg;
  nb::class_<Matrix>(m, "Matrix")
      .def(nb::init<Flat, Flat, Flat>())
      .def("reach", &reach)
      .def("count_diagonals", &count_diagonals)
      .def("with_diagonals", &with_diagonals);
  m.attr("VECTOR_BYTES") = kVectorBytes;
  m.attr("SLICE_ROWS") = kSliceRows;
  m.def("instruction_sets", &instruction_sets);
  m.def("threads", [] { return Pool::threads.load(); });
  m.def("set_threads", [](int count) { Pool::threads = std::max(count, 1); });
  m.def("clear", &clear);
  m.def("copy", &copy);
  m.def("add", &add);
  m.def("product", &product);
  m.def("product_inner", &product_inner);
  m.def("recurrence", &run_recurrence);
  m.def("count_sketch", &sketch);
  m.def("inner", &inner);
  m.def("solve", &solve, arg(), arg(), arg().none(), arg().none());
  m.def("combine", &combine, arg(), arg(), arg(), arg().none(), arg().none());
  m.def("advance", &advance);
}
