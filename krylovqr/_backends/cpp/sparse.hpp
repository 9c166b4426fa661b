// out = α·A·X + Σ c·Y, for a CSR matrix A and row-major blocks.
#pragma once

#include <complex>

#include "diagonals.hpp"

namespace krylovqr {

// out = Σ c·Y, entry by entry. A coefficient is complex only if the blocks are.
template <class T> struct Sum {
  int terms = 0;
  std::complex<T> c[4];
  const T* Y[4];

  void append(std::complex<double> coefficient, const T* block) {
    c[terms] = std::complex<T>(coefficient), Y[terms++] = block;
  }

  void evaluate(T* out, int64_t count, bool bypass_cache = false) const {
    const bool is_complex = std::any_of(c, c + terms, [](auto z) { return z.imag() != 0; });
    bypass_cache &= reinterpret_cast<uintptr_t>(out) % kVectorBytes == 0;
    with_constant<4>(terms, [&](auto n) {
      constexpr int N = decltype(n)::value;
      is_complex ? run<N, true>(*this, out, count, bypass_cache) : run<N, false>(*this, out, count, bypass_cache);
    });
  }

  Sum from(int64_t offset) const {
    Sum rest = *this;
    for (int t = 0; t < terms; ++t) rest.Y[t] += offset;
    return rest;
  }

 private:
  template <int N, bool Complex> static void run(const Sum sum, T* out, int64_t count, bool bypass_cache) {
    auto value = [&](int64_t i, auto read) {
      Vec<T> total{};
      UNROLL for (int t = 0; t < N; ++t) {
        const Vec<T> y = read(sum.Y[t] + i);
        total += sum.c[t].real() * y;
        if constexpr (Complex) total += sum.c[t].imag() * times_i(y);
      }
      return total;
    };
    int64_t i = 0;
    for (; i + kWidth<T> <= count; i += kWidth<T>) {
      const Vec<T> total = value(i, [](const T* p) { return load(p); });
      bypass_cache ? stream(out + i, total) : store(out + i, total);
    }
    if (i == count) return;
    const FirstLanes<T> tail(count - i);
    tail.store(out + i, value(i, [&](const T* p) { return tail.load(p); }));
  }
};

template <class T, class Index> struct Sparse : Csr<T, Index> {
  Diagonals<T> diagonals;  // optional, and only for one real column
};

template <class T, class Index> class Product {
 public:
  Product(const Sparse<T, Index>& A, int k, int parts)
      : A_(A), k_(k), chunk_(16 * std::max<int>(1, 256 / (k * sizeof(T)))), sums_(chunk_ * k + kWidth<T>, parts) {}

  int64_t chunk() const { return chunk_; }

  // out[rows] = α·(A·X)[rows] + rest[rows]
  void operator()(int part, Rows rows, const T* X, T* out, std::complex<double> alpha, const Sum<T>& rest,
                  bool bypass_cache = false) const {
    auto by_rows = [&](Rows some, T* sums) {
      for_each_piece<T>(k_, [&](auto piece) {
        if constexpr (decltype(piece)::width > 1) {
          if (A_.is_complex) return multiply_rows<true>(A_, X, k_, piece, some, sums);
        }
        multiply_rows<false>(A_, X, k_, piece, some, sums);
      });
    };
    for_each_chunk(rows, chunk_, [&](Rows chunk) {
      A_.diagonals.starts ? A_.diagonals.multiply(X, chunk, sums_[part], by_rows) : by_rows(chunk, sums_[part]);
      Sum<T> sum = rest.from(chunk.begin * k_);
      sum.append(alpha, sums_[part]);
      sum.evaluate(out + chunk.begin * k_, chunk.size() * k_, bypass_cache);
    });
  }

 private:
  Sparse<T, Index> A_;
  int k_;
  int64_t chunk_;
  Scratch<T> sums_;
};

// K[j+1] = α_j·A·K[j] + β_j·K[j] + γ_j·K[j−1], where A couples no rows more than `reach` apart.
//
// `levels` steps move down the rows together, each `reach` rows behind the one before, so that A
// and K are read from cache. A thread covers the trapezoid that depends on its own rows alone;
// the triangles between threads follow.
template <class T, class Index>
void recurrence(const Sparse<T, Index>& A, Panel<T> K, const std::complex<double>* coefficients, int64_t reach,
                int levels, int parts) {
  const Product<T, Index> product(A, K.k, parts);
  auto step = [&](int part, int j, Rows rows) {
    const std::complex<double>* c = coefficients + 3 * j;
    Sum<T> rest;
    if (c[1] != 0.0) rest.append(c[1], K.row(0, j));
    if (c[2] != 0.0) rest.append(c[2], K.row(0, j - 1));
    product(part, rows, K.row(0, j), K.row(0, j + 1), c[0], rest);
  };
  reach = ceil_div<int64_t>(std::max<int64_t>(reach, 1), 16) * 16;
  for (int part = 0; part < parts; ++part)
    levels = std::min<int64_t>(levels, 1 + (A.cut(part + 1, parts) - A.cut(part, parts)) / (2 * reach));

  for (int first = 0; first < K.slabs - 1; first += levels) {
    const int count = std::min(levels, K.slabs - 1 - first);
    Pool::run(parts, [&](int part) {
      const int64_t top = A.cut(part, parts), bottom = A.cut(part + 1, parts), band = 8 * product.chunk();
      for (int64_t front = top; front - (count - 1) * reach < bottom; front += band)
        for (int level = 0; level < count; ++level) {
          const int64_t lag = level * reach;
          const int64_t begin = std::max(front - lag, part == 0 ? top : top + lag);
          const int64_t end = std::min(front - lag + band, part == parts - 1 ? bottom : bottom - lag);
          if (begin < end) step(part, first + level, {begin, end});
        }
    });
    for (int level = 1; level < count && parts > 1; ++level)
      Pool::run(parts, [&](int part) {
        const int64_t top = A.cut(part, parts), bottom = A.cut(part + 1, parts), lag = level * reach;
        if (part > 0) step(part, first + level, {top, top + lag});
        if (part < parts - 1) step(part, first + level, {bottom - lag, bottom});
      });
  }
}

}  // namespace krylovqr
