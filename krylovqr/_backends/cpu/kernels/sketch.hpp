// out[block, h(i), :] += ±V[block, i, :], with h and the sign hashed from the global row i.
#pragma once

#include "tall.hpp"

namespace krylovqr {

inline uint64_t split_mix(uint64_t counter, uint64_t key) {
  uint64_t z = counter * 0x9E3779B97F4A7C15 + key;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
  return z ^ (z >> 31);
}

// Where each of a chunk's rows goes, as an offset into the sums, and with which sign.
template <class T> struct Destinations {
  const int* offsets;
  const T* signs;
  int nonzeros;

  template <int N> INLINE void add(int64_t row, const Vec<T>* values, T* sums) const {
    int64_t e = row * nonzeros;
    do {
      T* target = sums + offsets[e];
      const T sign = signs[e];
      UNROLL for (int v = 0; v < N; ++v) store(target + v * kWidth<T>, load(target + v * kWidth<T>) + sign * values[v]);
    } while (++e < (row + 1) * nonzeros);
  }
};

// Rows that fill vectors, from one block.
template <class T, class Piece>
void scatter_rows(const Panel<T> V, int block, Rows rows, const Piece piece, const Destinations<T> to, T* sums) {
  const T* row = V.row(rows.begin, block);
  for (int64_t i = 0; i < rows.size(); ++i, row += V.k) {
    Vec<T> values[Piece::vectors];
    UNROLL for (int v = 0; v < Piece::vectors; ++v) values[v] = piece.load(row, v);
    piece.prefetch(row + 2048 / sizeof(T));
    to.template add<Piece::vectors>(i, values, sums + piece.first);
  }
}

// Rows of K entries, too short for a vector: transposing puts those of several blocks side by side.
template <int K, class T>
void scatter_short_rows(const Panel<T> V, int first_block, Rows rows, const Destinations<T> to, T* sums) {
  constexpr int W = kWidth<T>, kSide = W / K;
  const int blocks = std::min(kSide, V.blocks - first_block);
  auto square = [&](int64_t i, auto count) __attribute__((always_inline)) {
    const FirstLanes<T> part(count * K);
    Vec<T> v[W] = {};
    UNROLL for (int j = 0; j < kSide; ++j) {
      if (j == blocks) break;
      const T* entries = V.row(rows.begin + i, first_block + j);
      v[j * K] = part.load(entries);
      __builtin_prefetch(entries + 512 / sizeof(T));
    }
    transpose<T, K>(v);
    UNROLL for (int r = 0; r < kSide; ++r)
      if (r < count) to.template add<1>(i + r, v + r * K, sums);
  };
  int64_t i = 0;
  for (; i + kSide <= rows.size(); i += kSide) square(i, Int<kSide>{});
  if (i < rows.size()) square(i, int(rows.size() - i));
}

template <class T> void count_sketch(Panel<T> V, uint64_t key, int nonzeros, int64_t offset, Panel<T> out) {
  constexpr int W = kWidth<T>;
  const int parts = Pool::parts_for(double(V.n - 2 * out.n) * V.columns() * nonzeros);
  // The sums are a table of out.n rows for each run of `side` blocks.
  const int side = W % V.k == 0 ? W / V.k : 1;
  const int64_t pitch = ceil_div(V.k, W) * W, table = out.n * pitch, size = ceil_div(V.blocks, side) * table;
  // Long chunks keep one table in cache; short ones keep a wide row there between its pieces.
  const int64_t chunk = V.k > 4 * W ? 16 : 4096;
  const uint64_t band = out.n / nonzeros;
  Scratch<T> sums(size, parts), signs(chunk * nonzeros, parts);
  Scratch<int> offsets(chunk * nonzeros, parts);

  auto stage = [&](int part, Rows rows) {
    int* const target = offsets[part];
    T* const sign = signs[part];
    const int count = rows.size() * nonzeros;
    const uint64_t counter = (offset + rows.begin) * nonzeros;
    for (int e = 0; e < count; ++e) {
      const uint64_t z = split_mix(counter + e, key);
      target[e] = ((z >> 32) * band >> 32) * pitch, sign[e] = 1 - 2 * int(z & 1);
    }
    for (int t = 1; t < nonzeros; ++t)
      for (int e = t; e < count; e += nonzeros) target[e] += t * band * pitch;
    const Destinations<T> to{target, sign, nonzeros};
    for (int block = 0; block < V.blocks; block += side)
      for_each_piece<T>(V.k, [&](auto piece) {
        constexpr int width = decltype(piece)::width;
        T* const totals = sums[part] + block / side * table;
        if constexpr (width < W) scatter_short_rows<width>(V, block, rows, to, totals);
        else scatter_rows(V, block, rows, piece, to, totals);
      });
  };
  sweep(V.n, chunk, parts, stage);

  for (int part = 1; part < parts; ++part)
    for (int64_t i = 0; i < size; ++i) sums[0][i] += sums[part][i];
  for (int block = 0; block < V.blocks; ++block) {
    const T* totals = sums[0] + block / side * table + block % side * V.k;
    for (int64_t i = 0; i < out.n; ++i) std::copy_n(totals + i * pitch, V.k, out.row(i, block));
  }
}

}  // namespace krylovqr
