// V·C, V·R⁻¹ and UᴴV on tiles, four columns at a time. Small matrices are row-major, one per group.
#pragma once

#include "tiles.hpp"

namespace krylovqr {

template <class F> INLINE void for_each_four(int columns, F&& f) {
  for (int first = 0; first < columns; first += 4)
    with_constant<4>(columns - first, [&](auto width) { f(first, width); });
}

// A small matrix as [phase][column / 4][row][column % 4], each entry spread over its group's lanes.
template <class T> class Coefficients {
 public:
  // A triangular matrix is stored negated, with the reciprocal of its diagonal.
  Coefficients(const Tiling<T>& tiling, const double* C, int rows, int columns, bool triangular)
      : rows_(rows), width_(tiling.groups == 1 ? 1 : kWidth<T>),
        entries_(int64_t(ceil_div(columns, 4)) * 4 * rows * width_, tiling.phases) {
    for (int phase = 0; phase < tiling.phases; ++phase)
      for (int lane = 0; lane < width_; ++lane) {
        const double* group = C + int64_t(tiling.group_of(phase, lane)) * rows * columns;
        for (int i = 0; i < rows; ++i)
          for (int j = triangular ? i : 0; j < columns; ++j) {
            const double c = group[int64_t(i) * columns + j];
            entries_[phase][((int64_t(j / 4) * rows + i) * 4 + j % 4) * width_ + lane] =
                !triangular ? c : i == j ? 1 / c : -c;
          }
      }
  }

  // Calls f with a pointer to the entries: scalars if all lanes agree, else vectors.
  template <class F> INLINE void visit(int phase, F&& f) const {
    if (width_ == 1) return f(const_cast<const T*>(entries_[phase]));
    f(reinterpret_cast<const Vec<T>*>(entries_[phase]));
  }
  int64_t start_of(int column) const { return int64_t(column) * rows_; }

 private:
  int rows_, width_;
  Scratch<T> entries_;
};

// sums += V[:, :count]·C, on one run of vectors.
template <int Width, class T, class Entry>
INLINE void multiply_add(Vec<T> (&sums)[Width][kTileRun], const Tile<T>& V, int vector, int count, const Entry* C) {
  const T* column = V.at(0, vector);
  for (int i = 0; i < count; ++i, column += V.column_step, C += 4) {
    Vec<T> v[kTileRun];
    UNROLL for (int r = 0; r < kTileRun; ++r) v[r] = load(column + r * V.vector_step);
    UNROLL for (int j = 0; j < Width; ++j)
      UNROLL for (int r = 0; r < kTileRun; ++r) sums[j][r] += v[r] * C[j];
  }
}

template <class T> int kernel_calls(const Tiling<T>& tiling, int columns) {
  return tiling.phases * tiling.depth / kTileRun * ceil_div(columns, 4);
}

// out = add + V·C. With more than four columns, `out` must not overlap V.
template <class T>
void combine_tile(const Tile<T> V, const Coefficients<T>& C, int phase, const Tile<T>* add, const Tile<T> out,
                  Prefetcher& prefetch) {
  C.visit(phase, [&](auto* entries) {
    for (int vector = 0; vector < V.depth; vector += kTileRun)
      for_each_four(out.columns, [&](int first, auto width) {
        constexpr int Width = decltype(width)::value;
        Vec<T> sums[Width][kTileRun] = {};
        prefetch();
        multiply_add(sums, V, vector, V.columns, entries + C.start_of(first));
        if (add) {
          UNROLL for (int j = 0; j < Width; ++j)
            UNROLL for (int r = 0; r < kTileRun; ++r) sums[j][r] += load(add->at(first + j, vector + r));
        }
        UNROLL for (int j = 0; j < Width; ++j)
          UNROLL for (int r = 0; r < kTileRun; ++r) store(out.at(first + j, vector + r), sums[j][r]);
      });
  });
}

// Q = V·R⁻¹ by forward substitution. Q may be V. Successive runs do not wait for each other.
template <class T>
void solve_tile(const Tile<T> V, const Coefficients<T>& R, int phase, const Tile<T> Q, Prefetcher& prefetch) {
  R.visit(phase, [&](auto* entries) {
    for_each_four(V.columns, [&](int first, auto width) {
      constexpr int Width = decltype(width)::value;
      for (int vector = 0; vector < V.depth; vector += kTileRun) {
        Vec<T> q[Width][kTileRun];
        prefetch();
        UNROLL for (int j = 0; j < Width; ++j)
          UNROLL for (int r = 0; r < kTileRun; ++r) q[j][r] = load(V.at(first + j, vector + r));
        multiply_add(q, Q, vector, first, entries + R.start_of(first));
        const auto* diagonal = entries + R.start_of(first) + 4 * first;
        UNROLL for (int j = 0; j < Width; ++j)
          UNROLL for (int r = 0; r < kTileRun; ++r) {
            UNROLL for (int i = 0; i < j; ++i) q[j][r] += q[i][r] * diagonal[4 * i + j];
            q[j][r] *= diagonal[4 * j + j];
            store(Q.at(first + j, vector + r), q[j][r]);
          }
      }
    });
  });
}

// Running sums of UᴴV, lane by lane. Rounding errors stay small for any n: tiles are summed in
// registers, a few dozen tiles in working precision, and those sums in double.
template <class T> class TileInner {
 public:
  TileInner(const Tiling<T>& tiling, int rows, int columns, bool hermitian, int parts)
      : tiling_(tiling), rows_(rows), columns_(columns), hermitian_(hermitian),
        lanes_(int64_t(tiling.phases) * rows * columns, parts),
        totals_(int64_t(tiling.groups) * rows * columns, parts), tiles_(1, parts) {}

  int kernel_calls() const { return tiling_.phases * ceil_div(rows_, 4) * ceil_div(columns_, 4) / (1 + hermitian_); }

  void add(int part, int phase, const Tile<T> U, const Tile<T> V, Prefetcher& prefetch) {
    Vec<T>* sums = lanes_[part] + int64_t(phase) * rows_ * columns_;
    for_each_four(rows_, [&](int i, auto height) {
      for (int j = hermitian_ ? i : 0; j < columns_; j += kWide) {
        prefetch();
        with_constant<kWide>(columns_ - j, [&](auto width) {
          block<decltype(height)::value, decltype(width)::value>(U, i, V, j, sums + int64_t(i) * columns_ + j);
        });
      }
    });
    if (phase == tiling_.phases - 1 && ++*tiles_[part] % 48 == 0) flush(part);
  }

  // This part's totals, (groups, rows, columns); only the upper triangle if Hermitian.
  const double* totals(int part) { return flush(part), totals_[part]; }

 private:
  static constexpr int kWide = kAccumulators >= 16 ? 4 : 3;

  template <int Height, int Width> void block(const Tile<T>& U, int i, const Tile<T>& V, int j, Vec<T>* out) const {
    Vec<T> sums[Height][Width] = {};
    const T *u = U.at(i, 0), *v = V.at(j, 0);
    for (int vector = 0; vector < U.depth; ++vector, u += U.vector_step, v += V.vector_step) {
      Vec<T> right[Width];
      UNROLL for (int c = 0; c < Width; ++c) right[c] = load(v + c * V.column_step);
      UNROLL for (int r = 0; r < Height; ++r) {
        const Vec<T> left = load(u + r * U.column_step);
        UNROLL for (int c = 0; c < Width; ++c) sums[r][c] += left * right[c];
      }
    }
    const int64_t pitch = columns_;
    UNROLL for (int r = 0; r < Height; ++r)
      UNROLL for (int c = 0; c < Width; ++c) out[r * pitch + c] += sums[r][c];
  }

  void flush(int part) {
    const int64_t size = int64_t(rows_) * columns_;
    for (int phase = 0; phase < tiling_.phases; ++phase) {
      const int lanes = tiling_.lanes_in(phase);
      double* totals[kWidth<T>];
      for (int lane = 0; lane < lanes; ++lane) totals[lane] = totals_[part] + tiling_.group_of(phase, lane) * size;
      for (int64_t i = 0; i < rows_; ++i)
        for (int64_t e = i * columns_ + (hermitian_ ? i : 0); e < (i + 1) * columns_; ++e) {
          Vec<T>& sum = lanes_[part][phase * size + e];
          if (tiling_.groups == 1) {
            double total = 0;
            UNROLL for (int lane = 0; lane < kWidth<T>; ++lane) total += sum[lane];
            totals[0][e] += total;
          } else {
            for (int lane = 0; lane < lanes; ++lane) totals[lane][e] += sum[lane];
          }
          sum = Vec<T>{};
        }
    }
  }

  Tiling<T> tiling_;
  int rows_, columns_;
  bool hermitian_;
  Scratch<Vec<T>> lanes_;
  Scratch<double> totals_;
  Scratch<int> tiles_;
};

// out = Σ over parts of inner.totals(part), with the lower triangle filled in if Hermitian.
template <class Inner>
void collect(Inner& inner, int parts, int groups, int64_t rows, int64_t columns, bool hermitian, double* out) {
  const int64_t size = groups * rows * columns;
  std::fill_n(out, size, 0.0);
  for (int part = 0; part < parts; ++part) {
    const double* totals = inner.totals(part);
    for (int64_t e = 0; e < size; ++e) out[e] += totals[e];
  }
  for (double* G = out; hermitian && G < out + size; G += rows * columns)
    for (int64_t i = 0; i < rows; ++i)
      for (int64_t j = 0; j < i; ++j) G[i * columns + j] = G[j * columns + i];
}

}  // namespace krylovqr
