// A·x for one real column, where CSR's short rows leave the SIMD lanes empty.
//
// A slice of 16 rows whose entries lie on few diagonals, as those of any grid do, is also stored by
// diagonals. Its lanes are then rows, and x is read in runs without indices.
#pragma once

#include "csr.hpp"

namespace krylovqr {

constexpr int kSliceRows = 16, kMostDiagonals = 128;

// The offsets of the diagonals of one slice; none if they would be over a third zeros or leave x.
class SliceOffsets {
 public:
  template <class T, class Index> SliceOffsets(const Csr<T, Index>& A, int64_t top, int64_t x_length) {
    const int64_t entries = A.starts[top + kSliceRows] - A.starts[top];
    const int most = std::min<int64_t>(entries * 3 / 2 / kSliceRows, kMostDiagonals);
    for (int64_t i = top; i < top + kSliceRows; ++i)
      for (int64_t e = A.starts[i], guess = 0; e < A.starts[i + 1]; ++e, ++guess) {
        const int64_t offset = A.columns[e] - i;
        if ((guess = find(offset, guess)) < count) continue;
        if (count == most || top + offset < 0 || top + offset + kSliceRows > x_length) {
          count = 0;
          return;
        }
        offsets[count++] = offset;
      }
  }

  // Its place, or `count`. Most rows repeat the row above, which makes for a good guess.
  INLINE int find(int64_t offset, int guess) const {
    if (guess < count && offsets[guess] == offset) return guess;
    return std::find(offsets, offsets + count, offset) - offsets;
  }

  int count = 0;
  int64_t offsets[kMostDiagonals];
};

// Slice s has the diagonals starts[s] … starts[s + 1], each with a first column and 16 values.
template <class T> struct Diagonals {
  const int64_t* starts = nullptr;
  int64_t* columns = nullptr;
  T* values = nullptr;

  template <class Index> void fill(const Csr<T, Index>& A, int64_t slice, int64_t x_length) const {
    if (starts[slice] == starts[slice + 1]) return;
    const int64_t top = slice * kSliceRows;
    const SliceOffsets found(A, top, x_length);
    T* const first = values + starts[slice] * kSliceRows;
    std::fill_n(first, found.count * kSliceRows, T(0));
    for (int d = 0; d < found.count; ++d) columns[starts[slice] + d] = top + found.offsets[d];
    for (int64_t i = top; i < top + kSliceRows; ++i)
      for (int64_t e = A.starts[i], d = 0; e < A.starts[i + 1]; ++e, ++d) {
        d = found.find(A.columns[e] - i, d);
        first[d * kSliceRows + i - top] += A.values[e];
      }
  }

  // out[i] = sum(A[i, :]·x), with by_rows(rows) wherever there are no diagonals.
  template <class F> void multiply(const T* x, Rows rows, const Sum<T> sum, T* out, F&& by_rows) const {
    constexpr int W = kWidth<T>, N = kSliceRows / W;
    int64_t done = rows.begin;
    for (int64_t slice = ceil_div<int64_t>(rows.begin, kSliceRows); slice < rows.end / kSliceRows; ++slice) {
      const int64_t top = slice * kSliceRows, end = starts[slice + 1];
      if (starts[slice] == end) continue;
      if (done < top) by_rows(Rows{done, top});
      Vec<T> total[N] = {};
      for (int64_t d = starts[slice]; d < end; ++d)
        UNROLL for (int v = 0; v < N; ++v) {
          if (v * W * sizeof(T) % kCacheLine == 0) __builtin_prefetch(values + (d + 24) * kSliceRows + v * W);
          total[v] += load(values + d * kSliceRows + v * W) * load(x + columns[d] + v * W);
        }
      sum.write(RowPiece<T, W, N, false>{}, total, out, top);
      done = top + kSliceRows;
    }
    if (done < rows.end) by_rows(Rows{done, rows.end});
  }
};

}  // namespace krylovqr
