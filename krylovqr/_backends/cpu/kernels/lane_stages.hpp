// Dense stages of a sweep for single row-major blocks whose groups have B = 1, 2 or 4 columns.
//
// A block is read as one long array, so every lane is busy whatever its width. A group lies within
// a vector, where lane i meets lane i ^ d for each d < B. The groups repeat every `period` entries.
#pragma once

#include "tile_kernels.hpp"

namespace krylovqr {

template <class T, int B> struct LaneStages {
  static constexpr int W = kWidth<T>;
  int k, period, parts;

  LaneStages(int k, int parts) : k(k), period(k), parts(parts) {
    while (period % W || period < 8 * W) period *= 2;  // 8: hides the latency of the running sums
  }
  int64_t chunk() const {
    int64_t rows = std::max(16, period / k);
    while (rows * k * sizeof(T) < 4096) rows *= 2;
    return rows;
  }

  // UᴴV
  class Inner {
   public:
    Inner(const LaneStages& stages, Panel<T> U, Panel<T> V, bool hermitian)
        : s_(stages), U_(U), V_(V), hermitian_(hermitian), sums_(s_.period * B, s_.parts),
          totals_((s_.period + s_.k) * B, s_.parts), entries_(1, s_.parts) {}

    void operator()(int part, Rows rows) {
      const T *u = U_.data, *v = V_.data;
      Vec<T>* const all = reinterpret_cast<Vec<T>*>(sums_[part]);
      s_.for_each_vector(rows, [=](auto piece, int64_t entry, int phase) __attribute__((always_inline)) {
        const Vec<T> left = piece.load(u + entry, 0), right = piece.load(v + entry, 0);
        for_each_partner(right, [&](int d, Vec<T> partner) { all[phase * B + d] += left * partner; });
      });
      if ((*entries_[part] += rows.size() * s_.k) >= kTermsPerSum * s_.period) flush(part);
    }

    const double* totals(int part) {
      flush(part);
      double *const lanes = totals_[part], *const G = lanes + s_.period * B;
      for (int first = 0; first < s_.period; first += s_.k)
        for (int i = 0; i < s_.k; ++i)
          for (int d = 0; d < B; ++d) G[i * B + (i ^ d) % B] += lanes[place(first + i, d)];
      return G;
    }
    void finish(double* out) { collect(*this, s_.parts, s_.k / B, B, B, hermitian_, out); }

   private:
    static constexpr int64_t kTermsPerSum = 128;  // in working precision, before it goes on in double

    void flush(int part) {
      T* const sums = sums_[part];
      double* const totals = totals_[part];
      for (int e = 0, count = s_.period * B; e < count; ++e) totals[e] += sums[e], sums[e] = 0;
      *entries_[part] = 0;
    }

    const LaneStages& s_;
    Panel<T> U_, V_;
    bool hermitian_;
    Scratch<T> sums_;
    Scratch<double> totals_;
    Scratch<int64_t> entries_;
  };

  // out = add + V·C
  class Combine {
   public:
    Combine(const LaneStages& stages, Panel<T> V, const double* C, Panel<T> out, Panel<T> add)
        : s_(stages), V_(V), out_(out), add_(add), C_(s_.period * B) {
      for (int first = 0; first < s_.period; first += s_.k)
        for (int j = 0; j < s_.k; ++j)
          for (int d = 0; d < B; ++d) C_[0][place(first + j, d)] = C[(j ^ d) * B + j % B];
    }

    void operator()(int, Rows rows) const {
      const T *v = V_.data, *add = add_.data;
      const Vec<T>* const C = reinterpret_cast<const Vec<T>*>(C_[0]);
      s_.for_each_vector(rows, [=, out = out_.data](auto piece, int64_t entry, int phase) __attribute__((always_inline)) {
        Vec<T> sum = add ? piece.load(add + entry, 0) : Vec<T>{};
        for_each_partner(piece.load(v + entry, 0), [&](int d, Vec<T> partner) { sum += partner * C[phase * B + d]; });
        piece.store(out + entry, 0, sum);
      });
    }

   private:
    const LaneStages& s_;
    Panel<T> V_, out_, add_;
    Scratch<T> C_;
  };

 private:
  template <int D> struct Partner { static constexpr int from(int i, int) { return i ^ D; } };

  template <int D = 0, class F> static INLINE void for_each_partner(Vec<T> v, F&& f) {
    f(D, shuffle<Partner<D>>(v, v));
    if constexpr (D + 1 < B) for_each_partner<D + 1>(v, f);
  }

  // Of what belongs to an entry of the period and its partner d, among B vectors for each phase.
  static int place(int entry, int d) { return (entry / W * B + d) * W + entry % W; }

  // Calls f(piece, entry, phase), where the vector at `entry` is the phase-th of its period.
  template <class F> INLINE void for_each_vector(Rows rows, F f) const {
    const int64_t end = rows.end * k, phases = period / W;
    int64_t entry = rows.begin * k, phase = 0;
    while (const int64_t count = std::min(phases, (end - entry) / W)) {
      _Pragma("GCC unroll 4") for (phase = 0; phase < count; ++phase, entry += W) f(RowPiece<T, W, 1, false>{}, entry, phase);
    }
    if (entry < end) f(RowPiece<T, W, 1, true>{0, FirstLanes<T>(end - entry)}, entry, phase % phases);
  }
};

}  // namespace krylovqr
