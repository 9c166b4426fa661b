// C −= A·Bᵀ on column-major matrices, of which all the work on a front is made. BLAS takes the large products.
#pragma once

#include <complex>

#include "../layout.hpp"

namespace krylovqr {

template <class T> struct RealOf { using type = T; };
template <class T> struct RealOf<std::complex<T>> { using type = T; };
template <class T> using Real = typename RealOf<T>::type;
template <class T> constexpr bool kComplex = !std::is_same_v<T, Real<T>>;

// Within √2 of the modulus, and far cheaper.
template <class T> INLINE Real<T> magnitude(T x) {
  if constexpr (kComplex<T>) return std::abs(x.real()) + std::abs(x.imag());
  else return std::abs(x);
}

template <class T> INLINE T conjugate_if(bool wanted, T x) {
  if constexpr (kComplex<T>) return {x.real(), wanted ? -x.imag() : x.imag()};
  else return x;
}

// The operator of std::complex mends infinities, and so is not vectorized.
template <class T> INLINE T times(T a, T b) {
  if constexpr (kComplex<T>) return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
  else return a * b;
}

template <class T> struct Dense {
  T* data;
  Offset pitch;

  T& operator()(Offset i, Offset j) const { return data[i + j * pitch]; }
  Dense from(Offset i, Offset j) const { return {data + i + j * pitch, pitch}; }
};

// C is rows×columns, and A and B have `depth` columns.
template <class T> struct Product {
  Dense<T> C, A, B;
  Node rows, columns, depth;
  bool conjugate;         // B
  bool lower = false;     // the entries above C's diagonal may become anything
  bool from_zero = false;  // C is taken for zero, and not read
};

// One tile of C in registers: V vectors down, the last perhaps partly filled, and N columns across.
// Complex entries are pairs of lanes, and the real and the imaginary part of B each have their own sums.
template <int V, int N, bool Ragged, class T>
INLINE void subtract_tile(const Product<T>& p, Node i, Node j, const FirstLanes<Real<T>>& last) {
  using R = Real<T>;
  constexpr int kParts = 1 + kComplex<T>;
  const RowPiece<R, kWidth<R>, V, Ragged> piece{0, last};
  Vec<R> sums[N * kParts][V] = {};
  for (Node t = 0; t < p.depth; ++t) {
    const R *a = reinterpret_cast<const R*>(&p.A(i, t)), *b = reinterpret_cast<const R*>(&p.B(j, t));
    Vec<R> column[V];
    UNROLL for (int v = 0; v < V; ++v) column[v] = piece.load(a, v);
    UNROLL for (int s = 0; s < N * kParts; ++s) UNROLL for (int v = 0; v < V; ++v) sums[s][v] += column[v] * b[s];
  }
  const bool from_zero = p.from_zero;
  const R sign = p.conjugate ? -1 : 1;
  const Dense<T> C = p.C.from(i, j);
  UNROLL for (int s = 0; s < N; ++s) {
    R* c = reinterpret_cast<R*>(&C(0, s));
    UNROLL for (int v = 0; v < V; ++v) {
      Vec<R> sum = sums[s * kParts][v];
      if constexpr (kComplex<T>) sum += sign * times_i(sums[2 * s + 1][v]);
      piece.store(c, v, from_zero ? -sum : piece.load(c, v) - sum);
    }
  }
}

template <int V, bool Ragged, class T>
NOINLINE void subtract_rows(const Product<T>& p, Node i, Node rows, int last_lanes) {
  constexpr int kAcross = kComplex<T> ? 2 : 4;
  const FirstLanes<Real<T>> last(last_lanes);
  const Node columns = p.lower ? std::min(p.columns, i + rows) : p.columns;
  Node j = 0;
  for (; j + kAcross <= columns; j += kAcross) subtract_tile<V, kAcross, Ragged>(p, i, j, last);
  for (; j < columns; ++j) subtract_tile<V, 1, Ragged>(p, i, j, last);
}

// Without BLAS, whose packing and locking cost more than a small product does.
template <class T> NOINLINE void subtract_small(const Product<T>& p) {
  constexpr int kDown = 3, kParts = 1 + kComplex<T>, kLanes = kWidth<Real<T>>, kRows = kDown * kLanes / kParts;
  // The odd rows are the first, where a triangle is narrow.
  const Node odd = p.rows % kRows;
  if (odd) {
    const int vectors = ceil_div(odd * kParts, kLanes);
    with_constant<kDown>(vectors, [&](auto V) { subtract_rows<V(), true>(p, 0, odd, odd * kParts - (V() - 1) * kLanes); });
  }
  for (Node i = odd; i < p.rows; i += kRows) subtract_rows<kDown, false>(p, i, kRows, kLanes);
}

template <class T>
using Gemm = void (*)(const char*, const char*, const int*, const int*, const int*, const T*, const T*, const int*,
                      const T*, const int*, const T*, T*, const int*);

template <class T> void subtract(Product<T> p, Gemm<T> gemm) {
  constexpr double kWorthBlas = 64 * 64 * 32;  // multiplications
  const Node triangle = p.lower ? p.columns : 0, below = p.rows - triangle;
  if (double(below) * p.columns * p.depth < kWorthBlas) return subtract_small(p);
  const T minus_one = -1, keep = p.from_zero ? 0 : 1;
  const int lda = p.A.pitch, ldb = p.B.pitch, ldc = p.C.pitch;
  gemm("N", p.conjugate ? "C" : "T", &below, &p.columns, &p.depth, &minus_one, &p.A(triangle, 0), &lda, p.B.data, &ldb,
       &keep, &p.C(triangle, 0), &ldc);
  p.rows = triangle;
  subtract_small(p);
}

}  // namespace krylovqr
