// A·X for a real A with short rows of uneven length, whose ends the processor cannot predict.
//
// A slice of four rows is also stored padded to one length and interleaved, as in the sliced
// ELLPACK format. Its rows then advance together, and one loop ends for all four.
#pragma once

#include "csr.hpp"

namespace krylovqr {

constexpr int kPaddedRows = 4;

// The length of a slice's rows once padded; 0 if they would be over half zeros.
template <class T, class Index> int64_t padded_length(const Csr<T, Index>& A, int64_t slice) {
  const Index* const starts = A.starts + slice * kPaddedRows;
  int64_t longest = 0;
  for (int r = 0; r < kPaddedRows; ++r) longest = std::max<int64_t>(longest, starts[r + 1] - starts[r]);
  constexpr int kShort = 8;  // so few zeros cost less than leaving the loop
  return longest <= kShort || longest * kPaddedRows <= 2 * int64_t(starts[kPaddedRows] - starts[0]) ? longest : 0;
}

// Slice s has the layers starts[s] … starts[s + 1], each with a column and a value for every row.
template <class T> struct Padded {
  static constexpr int kMostVectors = 2;  // in a row of X, so that a slice's sums stay in registers
  const int64_t* starts = nullptr;
  int32_t* columns = nullptr;  // with `kEntriesAhead` valid ones more
  T* values = nullptr;

  // Calls put(place, entry of A, whether it is the row's own). A zero repeats the entry before it.
  template <class V, class Index, class Put> void fill(const Csr<V, Index>& A, int64_t slice, Put&& put) const {
    const Index* const row = A.starts + slice * kPaddedRows;
    for (int64_t j = 0, place = starts[slice] * kPaddedRows; j < starts[slice + 1] - starts[slice]; ++j)
      UNROLL for (int r = 0; r < kPaddedRows; ++r, ++place) {
        const int64_t wanted = row[r] + j;
        put(place, std::max<int64_t>(std::min<int64_t>(wanted, row[r + 1] - 1), 0), wanted < row[r + 1]);
      }
  }

  // out[i, :] = sum(A[i, :]·X) in these slices. `fetches` is multiply_rows's `Ahead`.
  void multiply(const Panel<T>& X, Rows slices, bool fetches, const Sum<T>& sum, T* out) const {
    if (X.k == 1) return one_column(X.data, slices, sum, out);
    for_each_piece<T, 2>(X.k, [&](auto piece) {
      if constexpr (decltype(piece)::vectors <= kMostVectors)
        fetches ? few_columns<true>(X.data, X.k, piece, slices, sum, out) : few_columns<false>(X.data, X.k, piece, slices, sum, out);
    });
  }

 private:
  static constexpr int kStreamAhead = 512;  // entries; the hardware's own fetching is too short-sighted

  // The lanes are rows.
  __attribute__((noinline)) void one_column(const T* x, Rows slices, const Sum<T> sum, T* out) const {
    constexpr int W = std::min(kPaddedRows, kWidth<T>), N = kPaddedRows / W;
    const Padded P = *this;
    for (int64_t slice = slices.begin, e = P.starts[slice] * kPaddedRows; slice < slices.end; ++slice) {
      Vec<T, W> total[N] = {};
      for (const int64_t end = P.starts[slice + 1] * kPaddedRows; e < end; e += kPaddedRows) {
        __builtin_prefetch(P.values + e + kStreamAhead), __builtin_prefetch(P.columns + e + kStreamAhead);
        UNROLL for (int v = 0; v < N; ++v)
          total[v] += load<T, W>(P.values + e + v * W) * gather(x, P.columns + e + v * W, std::make_integer_sequence<int, W>{});
      }
      sum.write(RowPiece<T, W, N, false>{}, total, out, slice * kPaddedRows);
    }
  }

  template <int... Lane> static INLINE Vec<T, sizeof...(Lane)> gather(const T* x, const int32_t* at, std::integer_sequence<int, Lane...>) {
    return Vec<T, sizeof...(Lane)>{x[at[Lane]]...};
  }

  // The lanes are columns.
  template <bool Ahead, class Piece>
  __attribute__((noinline)) void few_columns(const T* X, const int64_t k, const Piece piece, Rows slices, const Sum<T> sum, T* out) const {
    constexpr int N = Piece::vectors;
    const int64_t pitch = Piece::width < kWidth<T> ? Piece::width : k;
    const Padded P = *this;
    for (int64_t slice = slices.begin, e = P.starts[slice] * kPaddedRows; slice < slices.end; ++slice) {
      typename Piece::Vector total[kPaddedRows][N] = {};
      for (const int64_t end = P.starts[slice + 1] * kPaddedRows; e < end; e += kPaddedRows) {
        __builtin_prefetch(P.values + e + kStreamAhead), __builtin_prefetch(P.columns + e + kStreamAhead);
        UNROLL for (int r = 0; r < kPaddedRows; ++r) {
          if constexpr (Ahead) piece.prefetch(X + P.columns[e + r + kEntriesAhead] * pitch);
          const T* x = X + P.columns[e + r] * pitch;
          UNROLL for (int v = 0; v < N; ++v) total[r][v] += P.values[e + r] * piece.load(x, v);
        }
      }
      UNROLL for (int r = 0; r < kPaddedRows; ++r) {
        const int64_t i = slice * kPaddedRows + r;
        if constexpr (Piece::width * sizeof(T) >= 32) sum.prefetch(piece, out, (i + kRowsAhead) * pitch);
        sum.write(piece, total[r], out, i * pitch);
      }
    }
  }
};

}  // namespace krylovqr
