// A·X for a CSR matrix A and a row-major block X, whose columns are the SIMD lanes.
#pragma once

#include "sum.hpp"
#include "tall.hpp"

namespace krylovqr {

constexpr int kEntriesAhead = 64, kRowsAhead = 16;

template <class T, class Index> struct Csr {
  const Index *starts, *columns;
  const T* values;  // interleaved, if complex
  bool is_complex;
  int64_t n;

  int64_t nonzeros() const { return starts[n]; }

  // The first row of part `part`, so that all parts have as many entries and rows to handle.
  int64_t cut(int part, int parts) const {
    constexpr int kRowCost = 4, kAlignment = 16;
    if (part == parts) return n;
    const int64_t wanted = (nonzeros() + kRowCost * n) * part / parts;
    auto before = [&](const Index& start) { return start + kRowCost * (&start - starts) < wanted; };
    return (std::partition_point(starts, starts + n, before) - starts) / kAlignment * kAlignment;
  }
};

// out[i, piece] = sum(A[i, :]·X[:, piece]). `Ahead` fetches X's rows some entries before their turn.
template <bool Complex, bool Ahead, class T, class Index, class Piece>
__attribute__((noinline)) void multiply_rows(const Csr<T, Index> A, const T* X, const int64_t k, const Piece piece,
                                             Rows rows, const Sum<T> sum, T* out) {
  using Vector = typename Piece::Vector;
  constexpr int N = Piece::vectors, kChains = N * (1 + Complex) <= 2 ? 2 : 1;  // hides FMA latency
  constexpr int kLine = kCacheLine / sizeof(T);
  const int64_t pitch = Piece::width < kWidth<T> ? Piece::width : k;
  int64_t e = A.starts[rows.begin];
  for (int64_t i = rows.begin; i < rows.end; ++i) {
    Vector real[kChains][N] = {}, imag[kChains][N] = {};
    auto accumulate = [&](int chain, int64_t entry) __attribute__((always_inline)) {
      const T* x = X + A.columns[entry] * pitch;
      if constexpr (Ahead) piece.prefetch(X + A.columns[entry + kEntriesAhead] * pitch);
      UNROLL for (int v = 0; v < N; ++v) {
        const Vector xv = piece.load(x, v);
        real[chain][v] += A.values[(1 + Complex) * entry] * xv;
        if constexpr (Complex) imag[chain][v] += A.values[2 * entry + 1] * xv;
      }
    };
    // The hardware's own fetching is too short-sighted for these streams.
    UNROLL for (int line = 0; line < 2; ++line) __builtin_prefetch(A.values + (1 + Complex) * e + (32 + line) * kLine);
    __builtin_prefetch(A.columns + e + 512);
    if constexpr (Piece::width * sizeof(T) >= 32) sum.prefetch(piece, out, (i + kRowsAhead) * pitch);
    const int64_t end = A.starts[i + 1];
    for (; e + 2 <= end; e += 2) accumulate(0, e), accumulate(kChains - 1, e + 1);
    if (e < end) accumulate(0, e++);
    Vector total[N];
    UNROLL for (int v = 0; v < N; ++v) {
      total[v] = kChains == 2 ? real[0][v] + real[kChains - 1][v] : real[0][v];
      if constexpr (Complex) total[v] += times_i(kChains == 2 ? imag[0][v] + imag[kChains - 1][v] : imag[0][v]);
    }
    sum.write(piece, total, out, i * pitch);
  }
}

}  // namespace krylovqr
