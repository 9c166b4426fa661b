// Dense stages between a panel U and one block V, whose groups fill whole vectors: UᴴV and U·C.
// They take U's blocks in turn, since V is too narrow to repay transposing U into tiles.
#pragma once

#include <vector>

#include "block_stages.hpp"

namespace krylovqr {

template <class T> struct WideStages : BlockStages<T> {
  using Base = BlockStages<T>;
  using Base::Base;

  static bool suit(int b) { return b >= Base::W && Base::suit(b); }

  // UᴴV
  class Inner {
   public:
    Inner(const WideStages& stages, Panel<T> U, Panel<T> V, bool) : s_(stages) {
      for (int j = 0; j < U.blocks; ++j) blocks_.emplace_back(stages, U.block(j), V, false);
    }

    void operator()(int part, Rows rows) {
      for (auto& block : blocks_) block(part, rows);
    }

    void finish(double* out) {
      const int size = s_.b * s_.b, count = blocks_.size();
      std::vector<double> G(s_.groups * size);
      for (int j = 0; j < count; ++j) {
        blocks_[j].finish(G.data());
        for (int64_t g = 0; g < s_.groups; ++g) std::copy_n(&G[g * size], size, out + (g * count + j) * size);
      }
    }

   private:
    const WideStages& s_;
    std::vector<typename Base::Inner> blocks_;
  };

  // out = add + U·C
  class Combine {
   public:
    Combine(const WideStages& stages, Panel<T> U, const double* C, Panel<T> out, Panel<T> add) {
      const int size = stages.b * stages.b;
      std::vector<double> part(stages.groups * size);
      int first = 0;  // a block that is also `out` is read before it is overwritten
      for (int j = 0; j < U.blocks; ++j) first = U.row(0, j) == out.data ? j : first;
      for (int i = 0; i < U.blocks; ++i) {
        const int j = (first + i) % U.blocks;
        for (int64_t g = 0; g < stages.groups; ++g) std::copy_n(C + (g * U.blocks + j) * size, size, &part[g * size]);
        blocks_.emplace_back(stages, U.block(j), part.data(), out, i ? out : add);
      }
    }

    void operator()(int part, Rows rows) const {
      for (const auto& block : blocks_) block(part, rows);
    }

   private:
    std::vector<typename Base::Combine> blocks_;
  };
};

}  // namespace krylovqr
