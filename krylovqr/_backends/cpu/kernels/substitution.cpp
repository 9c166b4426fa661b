// X = Q·U⁻¹·L⁻¹·P·B for CSR triangles and scaled permutations, in double precision.
// Blocks are row-major, and their columns are the SIMD lanes. Each thread takes a run of columns.
#include "bindings.hpp"

namespace krylovqr {
namespace {

using Indices = nb::ndarray<const int32_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Reals = nb::ndarray<const double, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

// The diagonal is the last entry of a lower row, and the first of an upper row.
struct Triangle {
  Indices starts, columns;
  Flat values, inverse_diagonal;
};

// Pairs row i of the triangles with row index[i] of a block, and a factor scale[i].
struct Permutation {
  Indices index;
  Reals scale;
};

// W[i] = (W[i] − Σ T[i, j]·W[j]) / T[i, i] for one piece of every row, from the triangle's tip on.
template <bool Complex, class Piece>
__attribute__((noinline)) void substitute_rows(const Triangle& T, const bool lower, double* W, const int64_t k, const Piece piece) {
  using Vector = typename Piece::Vector;
  constexpr int N = Piece::vectors, kParts = 1 + Complex;
  constexpr int kChains = N * kParts == 1 ? 4 : N * kParts <= 4 ? 2 : 1;  // hides FMA latency
  const int64_t n = T.starts.size() - 1, pitch = Piece::width < kWidth<double> ? Piece::width : k;
  const int64_t step = lower ? 1 : -1, ahead = 256 * step;
  const int32_t *starts = T.starts.data(), *columns = T.columns.data();
  const double *values = data<double>(T.values), *inverse = data<double>(T.inverse_diagonal);
  for (int64_t i = lower ? 0 : n - 1; 0 <= i && i < n; i += step) {
    Vector real[kChains][N] = {}, imag[kChains][N] = {};
    auto accumulate = [&](int chain, int64_t entry) __attribute__((always_inline)) {
      const double* w = W + columns[entry] * pitch;
      UNROLL for (int v = 0; v < N; ++v) {
        const Vector wv = piece.load(w, v);
        real[chain][v] += values[kParts * entry] * wv;
        if constexpr (Complex) imag[chain][v] += values[2 * entry + 1] * wv;
      }
    };
    // Entries are read in the direction of the sweep, so that memory is one stream.
    int64_t e = lower ? starts[i] : starts[i + 1] - 1, left = starts[i + 1] - starts[i] - 1;
    for (; left >= 4; left -= 4, e += 4 * step) {
      __builtin_prefetch(values + kParts * (e + ahead));
      __builtin_prefetch(columns + e + ahead);
      UNROLL for (int j = 0; j < 4; ++j) accumulate(j % kChains, e + j * step);
    }
    for (; left > 0; --left, e += step) accumulate(0, e);
    UNROLL for (int v = 0; v < N; ++v) {
      UNROLL for (int chain = 1; chain < kChains; ++chain) real[0][v] += real[chain][v], imag[0][v] += imag[chain][v];
      Vector rest = piece.load(W + i * pitch, v) - real[0][v];
      if constexpr (Complex) {
        rest -= times_i(imag[0][v]);
        piece.store(W + i * pitch, v, inverse[2 * i] * rest + inverse[2 * i + 1] * times_i(rest));
      } else {
        piece.store(W + i * pitch, v, inverse[i] * rest);
      }
    }
  }
}

void substitute_block(const Triangle& T, bool lower, double* W, int k) {
  for_each_piece<double>(k, [&](auto piece) {
    if constexpr (decltype(piece)::width > 1) {
      if (is_complex(T.values)) return substitute_rows<true>(T, lower, W, k, piece);
    }
    substitute_rows<false>(T, lower, W, k, piece);
  });
}

// `work` has room for B in double precision. X may be B.
void substitute(const Permutation& P, const Triangle& L, const Triangle& U, const Permutation& Q, const Array& b,
                const Array& x, Result work) {
  with_real_type(b, [&](auto real) {
    using T = decltype(real);
    const int64_t n = P.index.size();
    const Panel<T> B = panel<T>(b, n), X = panel<T>(x, n);
    require(X.k == B.k && int64_t(work.size()) >= n * B.k, "operands differ in width");
    require(holds<double>(L.values) && is_complex(L.values) <= is_complex(b), "the factors are of another dtype");
    constexpr int kUnit = 4;  // columns; fewer would leave a thread waiting for the triangles' entries
    const int parts = std::min(Pool::parts_for(double(L.values.size() + U.values.size())), ceil_div(B.k, kUnit));
    Pool::run(parts, [&](int part) {
      const Rows mine = share_of(B.k, part, parts, kUnit);
      const int k = mine.size();
      double* W = work.data() + n * mine.begin;
      for (int64_t i = 0; i < n; ++i) {
        const T* row = B.row(P.index.data()[i]) + mine.begin;
        for (int j = 0; j < k; ++j) W[i * k + j] = P.scale.data()[i] * row[j];
      }
      substitute_block(L, true, W, k);
      substitute_block(U, false, W, k);
      for (int64_t i = 0; i < n; ++i) {
        T* row = X.row(Q.index.data()[i]) + mine.begin;
        for (int j = 0; j < k; ++j) row[j] = T(Q.scale.data()[i] * W[i * k + j]);
      }
    });
  });
}

const Bindings bindings{[](nb::module_& m) {
  nb::class_<Triangle>(m, "Triangle").def(nb::init<Indices, Indices, Flat, Flat>());
  nb::class_<Permutation>(m, "Permutation").def(nb::init<Indices, Reals>());
  m.def("substitute", &substitute);
}};

}  // namespace
}  // namespace krylovqr
