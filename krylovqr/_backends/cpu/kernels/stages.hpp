// Chooses between the two kinds of dense stages.
#pragma once

#include "block_stages.hpp"
#include "panel_stages.hpp"

namespace krylovqr {

// Calls f with the stages that suit the shapes, for a pass of `work` multiply-adds per row.
template <class T, class F> void with_stages(const Panel<T>& U, const Panel<T>& V, int groups, double work, F&& f) {
  const int parts = Pool::parts_for(U.n * (work + U.columns() * (1 + V.columns() / 8.0 / groups)));
  if (U.slabs == 1 && V.slabs == 1 && U.k == V.k && BlockStages<T>::suit(U.k / groups))
    f(BlockStages<T>(groups, U.k / groups, parts));
  else
    f(PanelStages<T>(groups, U.columns() / groups, parts));
}

}  // namespace krylovqr
