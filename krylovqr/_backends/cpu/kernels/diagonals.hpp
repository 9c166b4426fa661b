// A·X for a real A without the indices, short loops and empty SIMD lanes of CSR.
//
// A slice of 16 rows whose entries lie on few diagonals, as those of any grid do, is also stored by
// diagonals. The row-major X is then read in runs of whole rows.
#pragma once

#include "csr.hpp"

namespace krylovqr {

constexpr int kSliceRows = 16, kMostDiagonals = 128;

// The offsets of the diagonals of one slice, in the order in which they are met.
struct SliceOffsets {
  int count = 0;
  int64_t offsets[kMostDiagonals + 1];
  uint8_t hints[512] = {};  // the latest place of an offset with this hash

  // Its place, which may be a new one. Most rows repeat the row above, which makes for a good guess.
  INLINE int place(int64_t offset, int guess) {
    auto holds = [&](int d) { return d < count && offsets[d] == offset; };
    if (holds(guess)) return guess;
    uint8_t& hint = hints[uint32_t(offset) * 0x9E3779B9u >> 23];
    if (holds(hint)) return hint;
    offsets[count] = offset;
    int d = 0;
    while (offsets[d] != offset) ++d;
    count += d == count;
    return hint = d;
  }
};

// Whether each row of a slice is the one above it, moved one column on.
template <class Index> bool is_stencil(const Index* starts, const Index* columns) {
  const Index length = starts[1] - starts[0];
  Index differs = 0;
  for (int r = 1; r < kSliceRows; ++r) differs |= (starts[r + 1] - starts[r]) ^ length;
  if (differs) return false;
  for (Index e = starts[1], end = starts[kSliceRows]; e < end; ++e) differs |= columns[e] ^ (columns[e - length] + 1);
  return !differs;
}

// The diagonals of a slice; none if they would be over a third zeros or leave x.
// Unless `slots` is null, it gets the diagonal on which each entry lies.
template <class T, class Index> int diagonals_in(const Csr<T, Index>& A, int64_t slice, int64_t x_length, uint8_t* slots) {
  const int64_t top = slice * kSliceRows, entries = A.starts[top + kSliceRows] - A.starts[top];
  const int most = std::min<int64_t>(entries * 3 / 2 / kSliceRows, kMostDiagonals);
  if (const int length = entries / kSliceRows; length <= most && is_stencil(A.starts + top, A.columns)) {
    for (int64_t e = A.starts[top], end = e + entries; slots && e < end;)
      for (int d = 0; d < length; ++d) slots[e++] = d;
    return length;
  }
  SliceOffsets found;
  for (int64_t i = top; i < top + kSliceRows; ++i)
    for (int64_t e = A.starts[i], end = A.starts[i + 1], d = 0; e < end; ++e, ++d) {
      d = found.place(A.columns[e] - i, d);
      if (found.count > most) return 0;
      if (slots) slots[e] = d;
    }
  auto is_inside = [&](int64_t offset) { return top + offset >= 0 && top + offset + kSliceRows <= x_length; };
  return std::all_of(found.offsets, found.offsets + found.count, is_inside) ? found.count : 0;
}

// Slice s has the diagonals starts[s] … starts[s + 1], each with a first column and 16 values.
template <class T> struct Diagonals {
  const int64_t* starts = nullptr;
  int64_t* columns = nullptr;
  T* values = nullptr;

  template <class V, class Index> void fill_columns(const Csr<V, Index>& A, const uint8_t* slots, int64_t slice) const {
    const int64_t top = slice * kSliceRows, count = starts[slice + 1] - starts[slice];
    int64_t* const first = columns + starts[slice];
    for (int r = 0; count && r < kSliceRows; ++r) {
      const int64_t begin = A.starts[top + r], end = A.starts[top + r + 1];
      int last = -1;
      for (int64_t e = begin; e < end; ++e) first[slots[e]] = A.columns[e] - r, last = std::max<int>(last, slots[e]);
      if (last == count - 1) break;  // they are numbered as they are met
    }
  }

  template <class V, class Index> void fill_values(const Csr<V, Index>& A, const uint8_t* slots, int64_t slice) const {
    const Index* const row = A.starts + slice * kSliceRows;
    T* const first = values + starts[slice] * kSliceRows;
    std::fill(first, values + starts[slice + 1] * kSliceRows, T(0));
    for (int r = 0; r < kSliceRows; ++r)
      for (int64_t e = row[r], end = row[r + 1]; e < end; ++e) first[slots[e] * kSliceRows + r] += T(A.values[e]);
  }

  // out[i, :] = sum(A[i, :]·X) in some rows of one slice.
  void multiply_part(const Panel<T>& X, Rows rows, const Sum<T>& sum, T* out) const {
    const int64_t slice = rows.begin / kSliceRows;
    for_each_piece<T>(X.k, [&](auto piece) {
      using Piece = decltype(piece);
      for (int64_t i = rows.begin, r = i % kSliceRows; i < rows.end; ++i, ++r) {
        typename Piece::Vector total[Piece::vectors] = {};
        for (int64_t d = starts[slice]; d < starts[slice + 1]; ++d)
          UNROLL for (int v = 0; v < Piece::vectors; ++v) total[v] += values[d * kSliceRows + r] * piece.load(X.row(columns[d] + r), v);
        sum.write(piece, total, out, i * X.k);
      }
    });
  }

  // out[i, :] = sum(A[i, :]·X) in these slices.
  void multiply(const Panel<T>& X, Rows slices, const Sum<T>& sum, T* out) const {
    if (X.k <= kMostNarrow)
      return with_constant<kMostNarrow>(X.k, [&](auto k) { narrow<decltype(k)::value>(X.data, slices, sum, out); });
    for_each_chunk(slices, X.k <= 4 * W ? slices.size() : 1, [&](Rows some) {  // each piece rereads A
      for_each_piece<T, std::min(W, kMostNarrow + 1)>(X.k, [&](auto piece) { wide(X.data, X.k, piece, some, sum, out); });
    });
  }

 private:
  static constexpr int W = kWidth<T>, kMostNarrow = 7, kDiagonalsAhead = 24;

  // Gives the lanes of the V-th vector of W rows of K columns the value of their row.
  template <int K, int V> struct Spread { static constexpr int from(int i, int w) { return (V * w + i) / K; } };

  template <int K, int... V>
  static INLINE void add_rows(Vec<T>* total, Vec<T> a, const T* x, std::integer_sequence<int, V...>) {
    ((total[V] += shuffle<Spread<K, V>>(a, a) * load(x + V * W)), ...);
  }

  // Rows of K columns follow one another through the lanes.
  template <int K> __attribute__((noinline)) void narrow(const T* X, Rows slices, const Sum<T> sum, T* out) const {
    constexpr int kRuns = std::min(kSliceRows / W, K <= 2 ? 4 : K <= 5 ? 2 : 1);  // of W rows, in registers
    const Diagonals D = *this;
    for (int64_t slice = slices.begin; slice < slices.end; ++slice)
      for (int row = 0; row < kSliceRows; row += kRuns * W) {
        Vec<T> total[kRuns * K] = {};
        for (int64_t d = D.starts[slice]; d < D.starts[slice + 1]; ++d) {
          const T *a = D.values + d * kSliceRows + row, *x = X + (D.columns[d] + row) * K;
          UNROLL for (int run = 0; run < kRuns; ++run) {
            if (run * W * sizeof(T) % kCacheLine == 0) __builtin_prefetch(a + kDiagonalsAhead * kSliceRows + run * W);
            add_rows<K>(total + run * K, load(a + run * W), x + run * W * K, std::make_integer_sequence<int, K>{});
          }
        }
        sum.write(RowPiece<T, W, kRuns * K, false>{}, total, out, (slice * kSliceRows + row) * K);
      }
  }

  // The lanes are columns, as in CSR, but several rows share the work on indices.
  template <class Piece>
  __attribute__((noinline)) void wide(const T* X, const int64_t k, const Piece piece, Rows slices, const Sum<T> sum, T* out) const {
    constexpr int N = Piece::vectors, kTall = N <= 2 ? 4 : 2;
    const Diagonals D = *this;
    for (int64_t slice = slices.begin; slice < slices.end; ++slice) {
      const int64_t begin = D.starts[slice], end = D.starts[slice + 1];
      const int64_t furthest = *std::max_element(D.columns + begin, D.columns + end);  // no slice has read it yet
      for (int row = 0; row < kSliceRows; row += kTall) {
        typename Piece::Vector total[kTall][N] = {};
        for (int64_t d = begin; d < end; ++d) {
          const T *a = D.values + d * kSliceRows + row, *x = X + (D.columns[d] + row) * k;
          __builtin_prefetch(a + kDiagonalsAhead * kSliceRows);
          UNROLL for (int r = 0; r < kTall; ++r)
            UNROLL for (int v = 0; v < N; ++v) total[r][v] += a[r] * piece.load(x + r * k, v);
        }
        UNROLL for (int r = 0; r < kTall; ++r) {
          const int64_t offset = (slice * kSliceRows + row + r) * k;
          piece.prefetch(X + (furthest + row + r + 2 * kRowsAhead) * k);
          sum.prefetch(piece, out, offset + 2 * kRowsAhead * k);
          sum.write(piece, total[r], out, offset);
        }
      }
    }
  }
};

}  // namespace krylovqr
