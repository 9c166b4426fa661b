// Products of a CSR matrix with row-major blocks.
#include "passes.hpp"
#include "sparse.hpp"
#include "stages.hpp"

namespace krylovqr {
namespace {

// Calls f(sparse, T{}) without the GIL.
template <class F> void visit(const Matrix& matrix, const Array& block, F&& f) {
  with_real_type(block, [&](auto real) {
    using T = decltype(real);
    const bool has_pairs = is_complex(matrix.values);
    require(holds<T>(matrix.values) && has_pairs <= is_complex(block), "the matrix was prepared for another dtype");
    const Matrix::Slices &D = matrix.diagonals, &P = matrix.padded;
    auto with_index = [&](auto index) {
      using Index = decltype(index);
      const Csr<T, Index> csr{data<Index>(matrix.starts), data<Index>(matrix.columns), data<T>(matrix.values), has_pairs,
                              int64_t(matrix.starts.size()) - 1};
      f(Sparse<T, Index>{csr,
                         {data<int64_t>(D.starts), data<int64_t>(D.columns), data<T>(D.values)},
                         {data<int64_t>(P.starts), data<int32_t>(P.columns), data<T>(P.values)},
                         data<int64_t>(matrix.skipped)}, real);
    };
    matrix.starts.itemsize() == 4 ? with_index(int32_t{}) : with_index(int64_t{});
  });
}

// Calls f on shares of 0 … count, on as many threads as a pass over the matrix is worth.
template <class A, class F> void in_parallel(const A& matrix, int64_t count, F&& f) {
  const int parts = Pool::parts_for(matrix.nonzeros());
  Pool::run(parts, [&](int part) { f(share_of(count, part, parts, 1)); });
}

// The largest distance of an entry from the diagonal.
int64_t reach(const Matrix& matrix) {
  std::atomic<int64_t> furthest{0};
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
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
void count_diagonals(const Matrix& matrix, int64_t x_length, int64_t stride, nb::ndarray<int64_t, nb::c_contig> counts,
                     const std::optional<Flat>& slots) {
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
    require(stride > 0 && int64_t(counts.size()) <= ceil_div(A.n / kSliceRows, stride), "more counts than slices");
    in_parallel(A, counts.size(), [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s)
        counts.data()[s] = diagonals_in(A, s * stride, x_length, slots ? data<uint8_t>(*slots) : nullptr);
    });
  });
}

void diagonal_columns(const Matrix& matrix, const Flat& starts, const Flat& slots, const Flat& columns) {
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
    const Diagonals<float> D{data<int64_t>(starts), data<int64_t>(columns)};
    in_parallel(A, A.n / kSliceRows, [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s) D.fill_columns(A, data<uint8_t>(slots), s);
    });
  });
}

// The matrix as `Diagonals`, in the precision of `values`. They and the `rest` are filled in here.
Matrix with_diagonals(const Matrix& matrix, Flat starts, Flat slots, Flat columns, Flat skipped, Flat values, Flat rest) {
  const Matrix copy{matrix.starts, matrix.columns, rest, {starts, columns, values}, {}, skipped};
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
    auto fill = [&](auto* diagonal_values, auto* others) {
      const Diagonals<std::remove_pointer_t<decltype(others)>> D{data<int64_t>(starts), nullptr, diagonal_values};
      in_parallel(A, ceil_div<int64_t>(A.n, kSliceRows), [&](Rows slices) {
        for (int64_t s = slices.begin; s < slices.end; ++s) {
          const int64_t begin = A.starts[s * kSliceRows], bottom = std::min((s + 1) * kSliceRows, A.n);
          if (s < A.n / kSliceRows && D.starts[s] < D.starts[s + 1]) D.fill_values(A, data<uint8_t>(slots), s);
          else std::copy(A.values + begin, A.values + A.starts[bottom], others + (begin - data<int64_t>(skipped)[s]));
        }
      });
    };
    holds<float>(values) ? fill(data<float>(values), data<float>(rest)) : fill(data<double>(values), data<double>(rest));
  });
  return copy;
}

void padded_lengths(const Matrix& matrix, nb::ndarray<int64_t, nb::c_contig> lengths) {
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
    require(int64_t(lengths.size()) == A.n / kPaddedRows, "expected one length for each whole slice");
    for (size_t s = 0; s < lengths.size(); ++s) lengths.data()[s] = padded_length(A, s);
  });
}

void padded_columns(const Matrix& matrix, const Flat& starts, const Flat& columns) {
  visit(matrix, Array(matrix.values), [&](auto A, auto) {
    const Padded<float> P{data<int64_t>(starts), data<int32_t>(columns)};
    in_parallel(A, A.n / kPaddedRows, [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s)
        P.fill(A, s, [&](int64_t place, int64_t entry, bool) { P.columns[place] = A.columns[entry]; });
    });
  });
}

// The matrix with a `Padded` copy, whose `values` are filled in here.
Matrix with_padding(Matrix matrix, Flat starts, Flat columns, Flat values) {
  matrix.padded = {starts, columns, values};
  visit(matrix, Array(values), [&](auto A, auto zero) {
    in_parallel(A, A.n / kPaddedRows, [&](Rows slices) {
      for (int64_t s = slices.begin; s < slices.end; ++s)
        A.padded.fill(A, s, [&](int64_t place, int64_t entry, bool is_own) {
          const decltype(zero) either[2] = {zero, A.values[entry]};
          A.padded.values[place] = either[is_own];
        });
    });
  });
  return matrix;
}

void product(const Matrix& matrix, const Array& x, const Array& out, Scalar alpha, const Terms& terms) {
  visit(matrix, x, [&](auto A, auto real) {
    using T = decltype(real);
    const Panel<T> X = panel<T>(x), Y = panel<T>(out, A.n);
    const int parts = Pool::parts_for(double(A.nonzeros() + A.n) * (1 + X.k / 4));
    const Sum<T> sum = sum_of<T>(alpha, terms, A.n);
    Pool::run(parts, [&](int part) { A.multiply(X, {A.cut(part, parts), A.cut(part + 1, parts)}, sum, Y.data); });
  });
}

void run_recurrence(const Matrix& matrix, const Array& k, nb::ndarray<const Scalar, nb::shape<-1, 3>, nb::c_contig> c,
                    int64_t reach, int levels) {
  visit(matrix, k, [&](auto A, auto real) {
    const auto K = panel<decltype(real)>(k, A.n);
    require(int(c.shape(0)) == K.blocks - 1 && levels > 0, "expected one row of coefficients per new block");
    recurrence(A, K, c.data(), reach, levels, Pool::parts_for(double(A.nonzeros() + A.n) * (1 + K.k / 4)));
  });
}

const Bindings bindings{[](nb::module_& m) {
  nb::class_<Matrix>(m, "Matrix")
      .def(nb::init<Flat, Flat, Flat>())
      .def("reach", &reach)
      .def("count_diagonals", &count_diagonals, nb::arg(), nb::arg(), nb::arg(), nb::arg().none())
      .def("diagonal_columns", &diagonal_columns)
      .def("with_diagonals", &with_diagonals)
      .def("padded_lengths", &padded_lengths)
      .def("padded_columns", &padded_columns)
      .def("with_padding", &with_padding);
  m.attr("SLICE_ROWS") = kSliceRows;
  m.attr("PADDED_ROWS") = kPaddedRows;
  m.attr("PADDED_BYTES") = Padded<float>::kMostVectors * kVectorBytes;
  m.attr("ENTRIES_AHEAD") = kEntriesAhead;
  m.def("product", &product);
  m.def("product_inner", &product_inner);
  m.def("recurrence", &run_recurrence);
}};

}  // namespace

void product_inner(const Matrix& matrix, const Array& x, const Array& out, Result G) {
  visit(matrix, x, [&](auto A, auto real) {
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
