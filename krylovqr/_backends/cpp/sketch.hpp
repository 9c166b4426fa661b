// out[slab, h(i), :] += ±V[slab, i, :], with h and the sign hashed from the global row i.
#pragma once

#include "tall.hpp"

namespace krylovqr {

inline uint64_t split_mix(uint64_t counter, uint64_t key) {
  uint64_t z = counter * 0x9E3779B97F4A7C15 + key;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
  return z ^ (z >> 31);
}

template <class T, class Piece>
void scatter_rows(const T* V, int64_t k, int64_t count, const Piece piece, int nonzeros, const int* targets,
                  const T* signs, T* sums) {
  constexpr int kAhead = 2048 / sizeof(T);
  auto run = [&](auto entries) {
    for (int64_t i = 0; i < count; ++i, V += k) {
      typename Piece::Vector row[Piece::vectors];
      UNROLL for (int v = 0; v < Piece::vectors; ++v) {
        row[v] = piece.load(V, v);
        if (Piece::width > 2) __builtin_prefetch(V + piece.first + v * Piece::width + kAhead);
      }
      for (int t = 0; t < entries; ++t) {
        T* target = sums + *targets++ + piece.first;
        const T sign = *signs++;
        UNROLL for (int v = 0; v < Piece::vectors; ++v)
          store(target + v * Piece::width, load<T, Piece::width>(target + v * Piece::width) + sign * row[v]);
      }
    }
  };
  nonzeros == 1 ? run(Int<1>{}) : run(nonzeros);
}

template <class T> void count_sketch(Panel<T> V, uint64_t key, int nonzeros, int64_t offset, Panel<T> out) {
  const int parts = Pool::parts_for(double(V.n - 2 * out.n) * V.columns() * nonzeros);
  const bool exact_fit = V.k < kWidth<T> && kWidth<T> % V.k == 0;
  const int64_t pitch = exact_fit ? V.k : ceil_div(V.k, kWidth<T>) * kWidth<T>, slab_size = out.n * pitch;
  // Long chunks keep one slab's sums in cache; short ones keep a wide row there between its pieces.
  const int64_t chunk = V.k > 4 * kWidth<T> ? 16 : 2048;
  const uint64_t band = out.n / nonzeros;
  Scratch<T> sums(V.slabs * slab_size, parts), signs(chunk * nonzeros, parts);
  Scratch<int> targets(chunk * nonzeros, parts);

  auto stage = [&](int part, Rows rows) {
    int* const target = targets[part];
    T* const sign = signs[part];
    const int count = rows.size() * nonzeros;
    const uint64_t counter = (offset + rows.begin) * nonzeros;
    for (int e = 0; e < count; ++e) {
      const uint64_t z = split_mix(counter + e, key);
      target[e] = ((z >> 32) * band >> 32) * pitch, sign[e] = 1 - 2 * int(z & 1);
    }
    for (int t = 1; t < nonzeros; ++t)
      for (int e = t; e < count; e += nonzeros) target[e] += t * band * pitch;
    for (int slab = 0; slab < V.slabs; ++slab)
      for_each_piece<T>(V.k, [&](auto piece) {
        scatter_rows(V.row(rows.begin, slab), V.k, rows.size(), piece, nonzeros, target, sign,
                     sums[part] + slab * slab_size);
      });
  };
  sweep(V.n, chunk, parts, stage);

  for (int part = 1; part < parts; ++part)
    for (int64_t i = 0; i < V.slabs * slab_size; ++i) sums[0][i] += sums[part][i];
  for (int slab = 0; slab < V.slabs; ++slab)
    for (int64_t i = 0; i < out.n; ++i) std::copy_n(sums[0] + slab * slab_size + i * pitch, V.k, out.row(i, slab));
}

}  // namespace krylovqr
