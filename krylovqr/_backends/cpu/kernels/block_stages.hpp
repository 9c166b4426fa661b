// Dense stages of a sweep for single row-major blocks whose groups are a few vectors wide.
// The vectors run along a row, so nothing is transposed.
#pragma once

#include "tile_kernels.hpp"

namespace krylovqr {

template <class T> struct BlockStages {
  static constexpr int W = kWidth<T>;
  int groups, b, vectors, parts;

  static bool suit(int b) { return b <= 4 * W; }

  BlockStages(int groups, int b, int parts) : groups(groups), b(b), vectors(ceil_div(b, W)), parts(parts) {}
  int64_t chunk() const { return 48 * std::clamp<int>(128 / (groups * b * sizeof(T)), 1, 4); }

  // UᴴV
  class Inner {
   public:
    Inner(const BlockStages& stages, Panel<T> U, Panel<T> V, bool hermitian)
        : s_(stages), U_(U), V_(V), hermitian_(hermitian), sums_(U.k * s_.vectors, s_.parts),
          totals_(U.k * s_.b, s_.parts), chunks_(1, s_.parts) {}

    void operator()(int part, Rows rows) {
      const bool is_narrow = s_.vectors == 1 || (s_.vectors == 2 && kVectorBytes == 64);
      is_narrow ? cover<8, 1>(part, rows) : cover<kAccumulators / 3, 2>(part, rows);
      if (++*chunks_[part] % 48 == 0) flush(part);
    }

    const double* totals(int part) { return flush(part), totals_[part]; }
    void finish(double* out) { collect(*this, s_.parts, s_.groups, s_.b, s_.b, hermitian_, out); }

   private:
    // Each group's matrix, or its upper triangle, in blocks of up to Tall rows and Wide vectors.
    template <int Tall, int Wide> void cover(int part, Rows rows) {
      for (int first = 0; first < U_.k; first += s_.b)
        for (int i = 0; i < s_.b; i += Tall)
          for (int v = hermitian_ ? i / W : 0; v < s_.vectors; v += Wide)
            with_constant<Tall>(s_.b - i, [&](auto height) {
              with_constant<Wide>(s_.vectors - v, [&](auto width) {
                constexpr int N = decltype(width)::value;
                const FirstLanes<T> last(std::min(W, s_.b - (v + N - 1) * W));
                block<decltype(height)::value>(rows, first + i, RowPiece<T, W, N, true>{first + v * W, last},
                                               sums_[part] + (first + i) * s_.vectors + v);
              });
            });
    }

    template <int Height, class Piece>
    __attribute__((noinline)) void block(Rows rows, int column, const Piece piece, Vec<T>* out) const {
      constexpr int N = Piece::vectors, kChains = Height * N <= kAccumulators / 2 ? 2 : 1;  // hides FMA latency
      Vec<T> sums[kChains][Height][N] = {};
      const int64_t k = U_.k, pitch = s_.vectors, ahead = rows.size() * k;
      const T *u = U_.row(rows.begin) + column, *v = V_.row(rows.begin);
      auto add_row = [&](int chain) __attribute__((always_inline)) {
        Vec<T> right[N];
        if constexpr (N > 1) __builtin_prefetch(u + ahead, 0, 2);  // with one vector, the loads are all taken
        UNROLL for (int c = 0; c < N; ++c) right[c] = piece.load(v, c);
        UNROLL for (int r = 0; r < Height; ++r)
          UNROLL for (int c = 0; c < N; ++c) sums[chain][r][c] += u[r] * right[c];
        u += k, v += k;
      };
      for (int64_t pairs = rows.size() / 2; pairs; --pairs) add_row(0), add_row(kChains - 1);
      if (rows.size() % 2) add_row(0);
      UNROLL for (int chain = 0; chain < kChains; ++chain)
        UNROLL for (int r = 0; r < Height; ++r)
          UNROLL for (int c = 0; c < N; ++c) out[r * pitch + c] += sums[chain][r][c];
    }

    void flush(int part) {
      for (int i = 0; i < U_.k; ++i) {
        Vec<T>* row = sums_[part] + i * s_.vectors;
        for (int j = 0; j < s_.b; ++j) totals_[part][i * s_.b + j] += row[j / W][j % W];
        std::fill_n(row, s_.vectors, Vec<T>{});
      }
    }

    const BlockStages& s_;
    Panel<T> U_, V_;
    bool hermitian_;
    Scratch<Vec<T>> sums_;
    Scratch<double> totals_;
    Scratch<int> chunks_;
  };

  // out = add + V·C
  class Combine {
   public:
    Combine(const BlockStages& stages, Panel<T> V, const double* C, Panel<T> out, Panel<T> add)
        : s_(stages), V_(V), out_(out), add_(add), C_(V.k * s_.vectors) {
      for (int i = 0; i < V.k; ++i)
        for (int j = 0; j < s_.b; ++j) C_[0][i * s_.vectors + j / W][j % W] = C[i * s_.b + j];
    }

    // A lone group of the usual widths gets loops of constant length.
    void operator()(int, Rows rows) const {
      const int k = V_.k, b = s_.b;
      if constexpr (16 <= 4 * W) {
        if (k == b && b == 16) return run<16 / W>(rows, Int<16>{}, Int<16>{});
      }
      if (k == b && b <= 8) return with_constant<8>(b, [&](auto B) { run<ceil_div(decltype(B)::value, W)>(rows, B, B); });
      with_constant<4>(s_.vectors, [&](auto vectors) { run<decltype(vectors)::value>(rows, k, b); });
    }

   private:
    template <int N, class Width> __attribute__((noinline)) void run(Rows rows, Width k, Width b) const {
      constexpr int kTall = std::min(8, kAccumulators / N);
      const T *v = V_.data, *add = add_.data;
      T* const out = out_.data;
      const Vec<T>* const C = C_[0];
      const int64_t ahead = s_.chunk() * k;
      int64_t row = rows.begin;
      for (; row + kTall <= rows.end; row += kTall) {
        for (int e = 0; e < kTall * k; e += kCacheLine / sizeof(T)) {
          __builtin_prefetch(v + row * k + ahead + e);
          if (add) __builtin_prefetch(add + row * k + ahead + e);
        }
        block<kTall, N>(v + row * k, C, add ? add + row * k : add, out + row * k, k, b);
      }
      for (; row < rows.end; ++row) block<1, N>(v + row * k, C, add ? add + row * k : add, out + row * k, k, b);
    }

    template <int Height, int N>
    static INLINE void block(const T* v, const Vec<T>* C, const T* add, T* out, const int64_t k, const int b) {
      for (int first = 0; first < k; first += b) {
        const RowPiece<T, W, N, true> piece{first, FirstLanes<T>(b - (N - 1) * W)};
        Vec<T> sums[Height][N] = {};
        _Pragma("GCC unroll 2") for (int i = first; i < first + b; ++i, C += N) {
          if constexpr (Height < N) {  // whichever factor is shorter stays in registers
            UNROLL for (int c = 0; c < N; ++c)
              UNROLL for (int r = 0; r < Height; ++r) sums[r][c] += v[r * k + i] * C[c];
          } else {
            UNROLL for (int r = 0; r < Height; ++r)
              UNROLL for (int c = 0; c < N; ++c) sums[r][c] += v[r * k + i] * C[c];
          }
        }
        if (add) {
          UNROLL for (int r = 0; r < Height; ++r)
            UNROLL for (int c = 0; c < N; ++c) sums[r][c] += piece.load(add + r * k, c);
        }
        UNROLL for (int r = 0; r < Height; ++r)
          UNROLL for (int c = 0; c < N; ++c) piece.store(out + r * k, c, sums[r][c]);
      }
    }

    const BlockStages& s_;
    Panel<T> V_, out_, add_;
    Scratch<Vec<T>> C_;
  };
};

}  // namespace krylovqr
