// out = α·A·X + Σ c·Y, for a CSR matrix A and row-major blocks.
#pragma once

#include "diagonals.hpp"
#include "padded.hpp"

namespace krylovqr {

template <class T, class Index> struct Sparse : Csr<T, Index> {
  Diagonals<T> diagonals;  // a real matrix may have one of these two copies
  Padded<T> padded;
  // `values` lacks the slices that are stored by diagonals: so many entries above each slice.
  const int64_t* skipped;

  // out[rows] = sum((A·X)[rows])
  __attribute__((noinline)) void multiply(const Panel<T>& X, Rows rows, const Sum<T>& sum, T* out) const {
    auto plainly = [&](Rows some) {
      const int64_t chunk = X.k <= 4 * kWidth<T> ? some.size() : 16;  // each piece rereads A
      for_each_chunk(some, chunk, [&](Rows few) { by_rows(X, few, sum, out); });
    };
    if (diagonals.starts) {
      auto between = [&](Rows some) {  // only its ends can lie in slices of diagonals
        const Rows head{some.begin, std::min(some.end, ceil_div<int64_t>(some.begin, kSliceRows) * kSliceRows)};
        if (head.size() && has_diagonals(head.begin / kSliceRows)) diagonals.multiply_part(X, head, sum, out), some.begin = head.end;
        const Rows tail{std::max(some.begin, some.end / kSliceRows * kSliceRows), some.end};
        if (tail.size() && has_diagonals(tail.begin / kSliceRows)) diagonals.multiply_part(X, tail, sum, out), some.end = tail.begin;
        if (some.size()) plainly(some);
      };
      by_slices<kSliceRows>(diagonals.starts, rows, between, [&](Rows slices) { diagonals.multiply(X, slices, sum, out); });
    } else if (padded.starts && X.k <= padded.kMostVectors * kWidth<T>) {
      const bool fetches = is_scattered(X, rows);
      by_slices<kPaddedRows>(padded.starts, rows, plainly, [&](Rows slices) { padded.multiply(X, slices, fetches, sum, out); });
    } else {
      plainly(rows);
    }
  }

  bool has_diagonals(int64_t slice) const { return slice < this->n / kSliceRows && diagonals.starts[slice] < diagonals.starts[slice + 1]; }

 private:
  // Calls copied(slices) on each run of whole slices that has a copy, and plainly(rows) between them.
  template <int Height, class F, class G> static void by_slices(const int64_t* starts, Rows rows, F&& plainly, G&& copied) {
    const int64_t last = rows.end / Height;
    int64_t done = rows.begin;
    for (int64_t slice = ceil_div<int64_t>(rows.begin, Height); slice < last; ++slice) {
      const int64_t first = slice;
      while (slice < last && starts[slice] < starts[slice + 1]) ++slice;
      if (slice == first) continue;
      if (done < first * Height) plainly(Rows{done, first * Height});
      copied(Rows{first, slice});
      done = slice * Height;
    }
    if (done < rows.end) plainly(Rows{done, rows.end});
  }

  // Whether, to judge by a few entries, these rows read X in too many places to find it in cache.
  bool is_scattered(const Panel<T>& X, Rows rows) const {
    constexpr int64_t kLargeBytes = 3 << 20, kNearBytes = 256 << 10, kSample = 16;
    const int64_t row_bytes = X.k * sizeof(T), first = this->starts[(rows.begin + rows.end) / 2];
    if (X.n * row_bytes <= kLargeBytes || first + kSample > this->nonzeros()) return false;
    const auto [least, most] = std::minmax_element(this->columns + first, this->columns + first + kSample);
    return (*most - *least) * row_bytes > kNearBytes;
  }

  void by_rows(const Panel<T>& X, Rows rows, const Sum<T>& sum, T* out) const {
    Csr<T, Index> A = *this;
    if (skipped) A.values -= skipped[rows.begin / kSliceRows];
    Rows fetched{rows.begin, is_scattered(X, rows) ? rows.end : rows.begin};
    while (fetched.size() && A.starts[fetched.end] + kEntriesAhead > A.nonzeros()) --fetched.end;
    for_each_piece<T>(X.k, [&](auto piece) {
      auto run = [&](auto is_complex) {
        Rows rest = rows;
        if constexpr (decltype(piece)::width == kWidth<T>) {
          if (fetched.size()) multiply_rows<decltype(is_complex)::value, true>(A, X.data, X.k, piece, fetched, sum, out);
          rest.begin = fetched.end;
        }
        if (rest.size()) multiply_rows<decltype(is_complex)::value, false>(A, X.data, X.k, piece, rest, sum, out);
      };
      if constexpr (decltype(piece)::width > 1) {
        if (A.is_complex) return run(std::true_type{});
      }
      run(std::false_type{});
    });
  }
};

// K[j+1] = α_j·A·K[j] + β_j·K[j] + γ_j·K[j−1], where A couples no rows more than `reach` apart.
//
// `levels` steps move down the rows together, each `reach` rows behind the one before, so that A
// and K are read from cache. A thread covers the trapezoid that depends on its own rows alone;
// the triangles between threads follow.
template <class T, class Index>
void recurrence(const Sparse<T, Index>& A, Panel<T> K, const std::complex<double>* coefficients, int64_t reach,
                int levels, int parts) {
  auto step = [&](int j, Rows rows) {
    const std::complex<double>* c = coefficients + 3 * j;
    Sum<T> sum(c[0]);
    if (c[1] != 0.0) sum.append(c[1], K.row(0, j));
    if (c[2] != 0.0) sum.append(c[2], K.row(0, j - 1));
    A.multiply(K.block(j), rows, sum, K.row(0, j + 1));
  };
  const int64_t band = 128 * std::max<int>(1, 256 / (K.k * sizeof(T)));
  reach = ceil_div<int64_t>(std::max<int64_t>(reach, 1), 16) * 16;
  for (int part = 0; part < parts; ++part)
    levels = std::min<int64_t>(levels, 1 + (A.cut(part + 1, parts) - A.cut(part, parts)) / (2 * reach));

  for (int first = 0; first < K.blocks - 1; first += levels) {
    const int count = std::min(levels, K.blocks - 1 - first);
    Pool::run(parts, [&](int part) {
      const int64_t top = A.cut(part, parts), bottom = A.cut(part + 1, parts);
      for (int64_t front = top; front - (count - 1) * reach < bottom; front += band)
        for (int level = 0; level < count; ++level) {
          const int64_t lag = level * reach;
          const int64_t begin = std::max(front - lag, part == 0 ? top : top + lag);
          const int64_t end = std::min(front - lag + band, part == parts - 1 ? bottom : bottom - lag);
          if (begin < end) step(first + level, {begin, end});
        }
    });
    for (int level = 1; level < count && parts > 1; ++level)
      Pool::run(parts, [&](int part) {
        const int64_t top = A.cut(part, parts), bottom = A.cut(part + 1, parts), lag = level * reach;
        if (part > 0) step(first + level, {top, top + lag});
        if (part < parts - 1) step(first + level, {bottom - lag, bottom});
      });
  }
}

}  // namespace krylovqr
