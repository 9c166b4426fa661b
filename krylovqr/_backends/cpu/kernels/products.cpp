// Products of a CSR matrix with row-major blocks.
#include "passes.hpp"
#include "stages.hpp"

namespace krylovqr {
namespace {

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

// Of the slices 0, stride, 2·stride, …
void count_diagonals(const Matrix& matrix, int64_t x_length, int64_t stride, nb::ndarray<int64_t, nb::c_contig> counts) {
  matrix.visit(Array(matrix.values), [&](auto A, auto) {
    require(stride > 0 && int64_t(counts.size()) <= ceil_div(A.n / kSliceRows, stride), "more counts than slices");
    in_parallel(A, counts.size(), [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s) counts.data()[s] = diagonals_in(A, s * stride, x_length);
    });
  });
}

// The matrix with these arrays as its `Diagonals`, of which `columns` and `values` are filled in here.
Matrix with_diagonals(Matrix matrix, Flat starts, Flat columns, Flat values) {
  matrix.slice_starts = starts, matrix.slice_columns = columns, matrix.slice_values = values;
  matrix.visit(Array(values), [&](auto A, auto) {
    in_parallel(A, A.n / kSliceRows, [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s) A.diagonals.fill(A, s);
    });
  });
  return matrix;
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

void run_recurrence(const Matrix& matrix, const Array& k, nb::ndarray<const Scalar, nb::shape<-1, 3>, nb::c_contig> c,
                    int64_t reach, int levels) {
  matrix.visit(k, [&](auto A, auto real) {
    const auto K = panel<decltype(real)>(k, A.n);
    require(int(c.shape(0)) == K.slabs - 1 && levels > 0, "expected one row of coefficients per new slab");
    recurrence(A, K, c.data(), reach, levels, Pool::parts_for(double(A.nonzeros() + A.n) * (1 + K.k / 4)));
  });
}

const Bindings bindings{[](nb::module_& m) {
  nb::class_<Matrix>(m, "Matrix")
      .def(nb::init<Flat, Flat, Flat>())
      .def("reach", &reach)
      .def("count_diagonals", &count_diagonals)
      .def("with_diagonals", &with_diagonals);
  m.attr("SLICE_ROWS") = kSliceRows;
  m.def("product", &product);
  m.def("product_inner", &product_inner);
  m.def("recurrence", &run_recurrence);
}};

}  // namespace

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

}  // namespace krylovqr
