// Dense stages of a sweep for single row-major blocks whose groups are a few vectors wide.
// The vectors run along a row, so nothing is transposed.
#pragma once

#include "tile_kernels.hpp"

namespace krylovqr {

template <class T> struct BlockStages {
  static constexpr int W = kWidth<T>;
  int groups, b, vectors, parts;

  static bool suit(int b) { return 2 < b && b <= 4 * W; }

  BlockStages(int groups, int b, int parts) : groups(groups), b(b), vectors(ceil_div(b, W)), parts(parts) {}
  int64_t chunk() const { return 48; }

  // UᴴV
  class Inner {
   public:
    Inner(const BlockStages& stages, Panel<T> U, Panel<T> V, bool hermitian)
        : s_(stages), U_(U), V_(V), hermitian_(hermitian), sums_(U.k * s_.vectors, s_.parts),
          totals_(U.k * s_.b, s_.parts), chunks_(1, s_.parts) {}

    void operator()(int part, Rows rows) {
      for (int first = 0; first < U_.k; first += s_.b)
        for (int i = 0; i < s_.b; i += kTall)
          for (int v = hermitian_ ? i / W : 0; v < s_.vectors; v += kWide)
            with_constant<kTall>(s_.b - i, [&](auto height) {
              with_constant<kWide>(s_.vectors - v, [&](auto width) {
                constexpr int N = decltype(width)::value;
                const FirstLanes<T> last(std::min(W, s_.b - (v + N - 1) * W));
                block<decltype(height)::value>(rows, first + i, RowPiece<T, W, N, true>{first + v * W, last},
                                               sums_[part] + (first + i) * s_.vectors + v);
              });
            });
      if (++*chunks_[part] % 48 == 0) flush(part);
    }

    const double* totals(int part) { return flush(part), totals_[part]; }
    void finish(double* out) { collect(*this, s_.parts, s_.groups, s_.b, s_.b, hermitian_, out); }

   private:
    static constexpr int kWide = 2, kTall = kAccumulators / 3;

    template <int Height, class Piece> void block(Rows rows, int column, const Piece piece, Vec<T>* out) const {
      constexpr int N = Piece::vectors;
      Vec<T> sums[Height][N] = {};
      const int64_t k = U_.k, pitch = s_.vectors;
      const T *u = U_.row(rows.begin) + column, *v = V_.row(rows.begin);
      for (int64_t row = rows.begin; row < rows.end; ++row, u += k, v += k) {
        Vec<T> right[N];
        UNROLL for (int c = 0; c < N; ++c) right[c] = piece.load(v, c);
        UNROLL for (int r = 0; r < Height; ++r)
          UNROLL for (int c = 0; c < N; ++c) sums[r][c] += u[r] * right[c];
      }
      UNROLL for (int r = 0; r < Height; ++r)
        UNROLL for (int c = 0; c < N; ++c) out[r * pitch + c] += sums[r][c];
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

    void operator()(int, Rows rows) const {
      with_constant<4>(s_.vectors, [&](auto vectors) {
        constexpr int N = decltype(vectors)::value, kTall = std::min(8, kAccumulators / N);
        int64_t row = rows.begin;
        for (; row + kTall <= rows.end; row += kTall) block<kTall, N>(row);
        for (; row < rows.end; ++row) block<1, N>(row);
      });
    }

   private:
    template <int Height, int N> INLINE void block(int64_t row) const {
      const int64_t k = V_.k, b = s_.b, ahead = s_.chunk() * k;
      const T *v = V_.row(row), *add = add_ ? add_.row(row) : nullptr;
      T* out = out_.row(row);
      for (int first = 0; first < k; first += b) {
        const RowPiece<T, W, N, true> piece{first, FirstLanes<T>(b - (N - 1) * W)};
        Vec<T> sums[Height][N] = {};
        const Vec<T>* C = C_[0] + first * N;
        for (int i = first; i < first + b; ++i, C += N) {
          __builtin_prefetch(v + ahead + i * Height);
          if (add) __builtin_prefetch(add + ahead + i * Height);
          UNROLL for (int r = 0; r < Height; ++r)
            UNROLL for (int c = 0; c < N; ++c) sums[r][c] += v[r * k + i] * C[c];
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
