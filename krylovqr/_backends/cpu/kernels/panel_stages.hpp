// Dense stages of a sweep for panels of any shape, by way of tiles.
#pragma once

#include <vector>

#include "tile_kernels.hpp"

namespace krylovqr {

inline Rows following(Rows rows) { return {rows.end, rows.end + rows.size()}; }

// Fetching ahead pays once there are more blocks, or more arithmetic, than the hardware keeps up with.
template <class T> Prefetcher prefetcher_for(const Panel<T>& V, int groups, Rows rows, int calls) {
  return V.columns() > 2 * groups ? Prefetcher(V, following(rows), calls) : Prefetcher();
}

template <class T> struct PanelStages {
  Tiling<T> tiling;
  int parts;

  PanelStages(int groups, int columns, int parts) : tiling(groups, columns), parts(parts) {}
  int64_t chunk() const { return tiling.rows(); }
  int columns_of(const Panel<T>& V) const { return V.columns() / tiling.groups; }
  Scratch<T> buffer_for(const Panel<T>& V) const { return Scratch<T>(tiling.buffer_size(columns_of(V)), parts); }

  // UᴴV
  class Inner {
   public:
    Inner(const PanelStages& stages, Panel<T> U, Panel<T> V, bool hermitian)
        : s_(stages), U_(U), V_(V), hermitian_(hermitian), left_(s_.buffer_for(U)), right_(s_.buffer_for(V)),
          sums_(s_.tiling, s_.columns_of(U), s_.columns_of(V), hermitian, s_.parts) {}

    void operator()(int part, Rows rows) {
      Prefetcher prefetch = prefetcher_for(U_, s_.tiling.groups, rows, sums_.kernel_calls());
      for (int phase = 0; phase < s_.tiling.phases; ++phase) {
        const Tile<T> U = s_.tiling.read(U_, rows, phase, left_[part]);
        sums_.add(part, phase, U, U_.same_as(V_) ? U : s_.tiling.read(V_, rows, phase, right_[part]), prefetch);
      }
    }

    void finish(double* out) {
      collect(sums_, s_.parts, s_.tiling.groups, s_.columns_of(U_), s_.columns_of(V_), hermitian_, out);
    }

   private:
    const PanelStages& s_;
    Panel<T> U_, V_;
    bool hermitian_;
    Scratch<T> left_, right_;
    TileInner<T> sums_;
  };

  // out = add + V·C
  class Combine {
   public:
    Combine(const PanelStages& stages, Panel<T> V, const double* C, Panel<T> out, Panel<T> add)
        : s_(stages), V_(V), out_(out), add_(add), C_(s_.tiling, C, s_.columns_of(V), s_.columns_of(out), false),
          source_(s_.buffer_for(V)), result_(s_.buffer_for(out)) {}

    void operator()(int part, Rows rows) {
      const Tiling<T>& tiling = s_.tiling;
      const int columns = s_.columns_of(out_);
      Prefetcher prefetch = prefetcher_for(V_, tiling.groups, rows, kernel_calls(tiling, columns));
      for (int phase = 0; phase < tiling.phases; ++phase) {
        const Tile<T> V = tiling.read(V_, rows, phase, source_[part]);
        const Tile<T> out = columns <= 4 ? tiling.locate(out_, rows, phase, result_[part])
                                         : tiling.in_buffer(result_[part], columns, rows);
        const Tile<T> add = add_ ? tiling.read(add_, rows, phase, result_[part]) : out;
        combine_tile(V, C_, phase, add_ ? &add : nullptr, out, prefetch);
        tiling.write(out, out_, rows, phase);
      }
    }

   private:
    const PanelStages& s_;
    Panel<T> V_, out_, add_;
    Coefficients<T> C_;
    Scratch<T> source_, result_;
  };

  // Q = V·R₀⁻¹·R₁⁻¹⋯, stored if `out` is given, and QᴴQ if `gram` is.
  void solve(Panel<T> V, const double* factors, int count, Panel<T> out, double* gram) const {
    const int m = columns_of(V);
    std::vector<Coefficients<T>> R;
    for (int64_t f = 0; f < count; ++f) R.emplace_back(tiling, factors + f * tiling.groups * m * m, m, m, true);
    const Scratch<T> buffer = buffer_for(V);
    TileInner<T> sums(tiling, gram ? m : 0, gram ? m : 0, true, parts);

    auto stage = [&](int part, Rows rows) {
      Prefetcher prefetch(V, following(rows), count * kernel_calls(tiling, m) + sums.kernel_calls());
      const Tile<T> Q = tiling.in_buffer(buffer[part], m, rows);
      for (int phase = 0; phase < tiling.phases; ++phase) {
        const Tile<T> source = tiling.read(V, rows, phase, buffer[part]);
        for (int f = 0; f < count; ++f) solve_tile(f == 0 ? source : Q, R[f], phase, Q, prefetch);
        if (out) tiling.write(Q, out, rows, phase);
        if (gram) sums.add(part, phase, Q, Q, prefetch);
      }
    };
    sweep(V.n, chunk(), parts, stage);
    if (gram) collect(sums, parts, tiling.groups, m, m, true, gram);
  }
};

}  // namespace krylovqr
