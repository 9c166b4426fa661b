// Σ c·Y over a few row-major blocks, entry by entry. A coefficient is complex only if the blocks are.
#pragma once

#include <complex>

#include "simd.hpp"

namespace krylovqr {

// α·X + Σ c·Y, for an X that the caller has in registers.
template <class T> class Sum {
 public:
  explicit Sum(std::complex<double> alpha) : alpha_(alpha), is_complex_(alpha.imag() != 0) {}

  void append(std::complex<double> c, const T* Y) {
    c_[terms_] = std::complex<T>(c), Y_[terms_++] = Y;
    is_complex_ |= c.imag() != 0;
  }

  // Writes one piece of the row that starts `offset` entries into each block.
  template <class Piece> INLINE void write(const Piece& piece, typename Piece::Vector* x, T* out, int64_t offset) const {
    if constexpr (Piece::width > 1) {
      if (is_complex_) return evaluate<true>(piece, x, out, offset);
    }
    evaluate<false>(piece, x, out, offset);
  }

  template <class Piece> INLINE void prefetch(const Piece& piece, const T* out, int64_t offset) const {
    piece.prefetch(out + offset);
    UNROLL for (int t = 0; t < kMostTerms; ++t)
      if (t < terms_) piece.prefetch(Y_[t] + offset);
  }

 private:
  template <bool Complex, class V> static INLINE V times(std::complex<T> c, V v) {
    if constexpr (Complex) return c.real() * v + c.imag() * times_i(v);
    return c.real() * v;
  }

  template <bool Complex, class Piece>
  INLINE void evaluate(const Piece& piece, typename Piece::Vector* x, T* out, int64_t offset) const {
    UNROLL for (int v = 0; v < Piece::vectors; ++v) x[v] = times<Complex>(alpha_, x[v]);
    UNROLL for (int t = 0; t < kMostTerms; ++t) {
      if (t == terms_) break;
      UNROLL for (int v = 0; v < Piece::vectors; ++v) x[v] += times<Complex>(c_[t], piece.load(Y_[t] + offset, v));
    }
    UNROLL for (int v = 0; v < Piece::vectors; ++v) piece.store(out + offset, v, x[v]);
  }

  static constexpr int kMostTerms = 3;
  std::complex<T> alpha_, c_[kMostTerms];
  const T* Y_[kMostTerms] = {};
  int terms_ = 0;
  bool is_complex_;
};

// The sum over the entries `begin` … `end` of the blocks, with an X in memory.
template <class T> void add_entries(const Sum<T> sum, const T* X, T* out, int64_t begin, int64_t end) {
  constexpr int W = kWidth<T>;
  auto add = [&](auto piece, int64_t i) __attribute__((always_inline)) {
    constexpr int N = decltype(piece)::vectors;
    Vec<T> x[N];
    UNROLL for (int v = 0; v < N; ++v) x[v] = piece.load(X + i, v);
    sum.write(piece, x, out, i);
  };
  for (; begin + 4 * W <= end; begin += 4 * W) add(RowPiece<T, W, 4, false>{}, begin);
  for (; begin < end; begin += W) add(RowPiece<T, W, 1, true>{0, FirstLanes<T>(std::min<int64_t>(end - begin, W))}, begin);
}

}  // namespace krylovqr
