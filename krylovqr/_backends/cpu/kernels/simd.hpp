// SIMD vectors as wide as this build's instruction set, on the compiler's vector extension.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace krylovqr {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kAccumulators = 24;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kAccumulators = 12;
#else
constexpr int kVectorBytes = 16, kAccumulators = 12;
#endif
constexpr int kCacheLine = 64;

template <class T> constexpr int kWidth = kVectorBytes / sizeof(T);

template <class T, int W> struct VectorOf { typedef T type __attribute__((vector_size(W * sizeof(T)))); };
template <class T> struct VectorOf<T, 1> { using type = T; };
template <class T, int W = kWidth<T>> using Vec = typename VectorOf<T, W>::type;

template <int N> using Int = std::integral_constant<int, N>;

// Calls f(Int<n>) for a run-time n in 1…Most, so that its loops unroll into registers.
template <int Most, class F> INLINE void with_constant(int n, F&& f) {
  if constexpr (Most > 1) {
    if (n < Most) return with_constant<Most - 1>(n, f);
  }
  f(Int<Most>{});
}

template <class I> constexpr I ceil_div(I a, I b) { return (a + b - 1) / b; }

template <class T, int W = kWidth<T>> INLINE Vec<T, W> load(const T* p) {
  Vec<T, W> v;
  std::memcpy(&v, p, sizeof v);
  return v;
}

template <class T, class V> INLINE void store(T* p, V v) {
  typedef V Unaligned __attribute__((aligned(alignof(T))));
  *reinterpret_cast<Unaligned*>(p) = v;
}

// Reads and writes only the first `count` lanes of a vector; the others read as zero.
template <class T> class FirstLanes {
 public:
#if defined(__AVX512F__)
  explicit FirstLanes(int count) : mask_((1u << (count * sizeof(T) / 4)) - 1) {}
  INLINE Vec<T> load(const T* p) const { return (Vec<T>)_mm512_maskz_loadu_ps(mask_, p); }
  INLINE void store(T* p, Vec<T> v) const { _mm512_mask_storeu_ps(p, mask_, (__m512)v); }

 private:
  __mmask16 mask_;
#else
  explicit FirstLanes(int count) : count_(count) {}
  INLINE Vec<T> load(const T* p) const {
#if defined(__AVX2__)
    if (__builtin_constant_p(count_) && count_ == kWidth<T>) return krylovqr::load(p);
    const Vec<int, 8> words{0, 1, 2, 3, 4, 5, 6, 7};
    const auto mask = words < count_ * int(sizeof(T) / 4);
    return (Vec<T>)_mm256_maskload_ps(reinterpret_cast<const float*>(p), (__m256i)mask);
#else
    if (count_ == kWidth<T>) return krylovqr::load(p);
    Vec<T> v{};
    UNROLL for (int i = 0; i < kWidth<T> - 1; ++i) if (i < count_) v[i] = p[i];
    return v;
#endif
  }
  INLINE void store(T* p, Vec<T> v) const {
    count_ == kWidth<T> ? krylovqr::store(p, v) : store_by_halves<kWidth<T> / 2>(p, v);
  }

 private:
  // AVX2's masked store takes dozens of cycles on some processors.
  template <int Half> INLINE void store_by_halves(T* p, Vec<T, 2 * Half> v) const {
    Vec<T, Half> half;
    std::memcpy(&half, &v, sizeof half);
    if (count_ & Half) {
      krylovqr::store(p, half), p += Half;
      std::memcpy(&half, reinterpret_cast<const char*>(&v) + sizeof half, sizeof half);
    }
    if constexpr (Half > 1) store_by_halves<Half / 2>(p, half);
  }

  int count_;
#endif
};

// Lane i of the result is lane Rule::from(i, W) of the concatenation [a, b].
template <class Rule, class V, int... I> INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Rule::from(I, sizeof...(I))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Rule::from(I, sizeof...(I))...});
#endif
}
template <class Rule, class V> INLINE V shuffle(V a, V b) {
  return shuffle<Rule>(a, b, std::make_integer_sequence<int, sizeof(V) / sizeof(a[0])>{});
}

template <int Odd> struct Alternate { static constexpr int from(int i, int) { return 2 * i + Odd; } };
template <int High> struct Interleave {
  static constexpr int from(int i, int w) { return High * w / 2 + i / 2 + i % 2 * w; }
};
template <int Run, int High> struct SwapRuns {
  static constexpr int from(int i, int w) { return (i & Run ? w + i - Run : i) + High * Run; }
};
struct SwapParts { static constexpr int from(int i, int w) { return i % 2 ? w + i - 1 : i + 1; } };

// Multiplies interleaved complex numbers by i.
template <class V> INLINE V times_i(V v) { return shuffle<SwapParts>(-v, v); }

template <class T, int Run = 1> INLINE void transpose(Vec<T>* v) {
  if constexpr (Run < kWidth<T>) {
    UNROLL for (int i = 0; i < kWidth<T>; ++i) {
      if (i & Run) continue;
      const Vec<T> a = v[i], b = v[i + Run];
      v[i] = shuffle<SwapRuns<Run, 0>>(a, b);
      v[i + Run] = shuffle<SwapRuns<Run, 1>>(a, b);
    }
    transpose<T, 2 * Run>(v);
  }
}

// A run of columns within one row, held as N vectors of W lanes, the last perhaps partly filled.
template <class T, int W, int N, bool Ragged> struct RowPiece {
  using Vector = Vec<T, W>;
  static constexpr int width = W, vectors = N;
  int first = 0;
  FirstLanes<T> last{W};

  INLINE Vector load(const T* row, int v) const {
    if constexpr (Ragged) {
      if (v == N - 1) return last.load(row + first + v * W);
    }
    return krylovqr::load<T, W>(row + first + v * W);
  }
  INLINE void store(T* row, int v, Vector value) const {
    if constexpr (Ragged) {
      if (v == N - 1) return last.store(row + first + v * W, value);
    }
    krylovqr::store(row + first + v * W, value);
  }
  INLINE void prefetch(const T* row) const {
    UNROLL for (int j = 0; j < N * W; j += kCacheLine / sizeof(T)) __builtin_prefetch(row + first + j);
  }
};

// Covers a row of k columns with pieces, left to right; a short row gets a vector of its own size.
template <class T, int W = 1, class F> INLINE void for_each_piece(int k, F&& f) {
  if constexpr (W < kWidth<T>) {
    if (k == W) return f(RowPiece<T, W, 1, false>{});
    for_each_piece<T, 2 * W>(k, f);
  } else {
    for (int first = 0; first < k; first += 4 * W) {
      const int count = std::min(k - first, 4 * W);
      with_constant<4>(ceil_div(count, W), [&](auto n) {
        constexpr int N = decltype(n)::value;
        f(RowPiece<T, W, N, true>{first, FirstLanes<T>(count - (N - 1) * W)});
      });
    }
  }
}

}  // namespace krylovqr
