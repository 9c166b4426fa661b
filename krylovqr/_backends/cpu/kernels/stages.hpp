// Chooses among the kinds of dense stages.
#pragma once

#include "block_stages.hpp"
#include "lane_stages.hpp"
#include "panel_stages.hpp"
#include "wide_stages.hpp"

namespace krylovqr {

// Calls f with the stages that suit the shapes, for a pass of `work` multiply-adds per row.
// Only a pass that is `OfPanels` is compiled for the stages that need several blocks.
template <bool OfPanels = false, class T, class F>
void with_stages(const Panel<T>& U, const Panel<T>& V, int groups, double work, F&& f) {
  const int parts = Pool::parts_for(U.n * (work + U.columns() * (1 + V.columns() / 8.0 / groups)));
  const int b = U.columns() / groups;
  if (U.blocks == 1 && V.blocks == 1 && U.k == V.k) {
    if (b == 1) return f(LaneStages<T, 1>(U.k, parts));
    if (b == 2) return f(LaneStages<T, 2>(U.k, parts));
    if constexpr (kWidth<T> > 4) {
      if (b == 4) return f(LaneStages<T, 4>(U.k, parts));
    }
    if (BlockStages<T>::suit(b)) return f(BlockStages<T>(groups, b, parts));
  }
  if constexpr (OfPanels) {
    if (V.blocks == 1 && U.k == V.k && WideStages<T>::suit(U.k / groups)) return f(WideStages<T>(groups, U.k / groups, parts));
  }
  f(PanelStages<T>(groups, b, parts));
}

}  // namespace krylovqr
