// Tiles: a few rows of a panel, arranged so that each SIMD lane is one row of one group.
//
// A block with g groups of b columns is also a row-major (n·g)×b matrix, whose row r·g + group we
// call a lane. A tile holds `depth` vectors of lanes for each of the m = blocks·b columns, so the
// dense kernels need no shuffles, whether the panel is one wide matrix or many independent columns.
#pragma once

#include <numeric>

#include "tall.hpp"

namespace krylovqr {

constexpr int kTileRun = kAccumulators / 4;  // vectors of one column that a kernel holds at once

template <class T> struct Tile {
  T* data;
  int64_t column_step, vector_step;
  int columns, depth;

  INLINE T* at(int column, int vector) const { return data + column * column_step + vector * vector_step; }
};

// `period` rows fill `phases` vectors; the vectors of one phase all have the same groups in their lanes.
template <class T> struct Tiling {
  static constexpr int W = kWidth<T>;
  int groups, period = 1, phases, depth;

  Tiling(int groups, int columns) : groups(groups) {
    auto filled = [&] { return double(period * groups) / (ceil_div(period * groups, W) * W); };
    while (filled() < 0.87) ++period;
    const int common = std::gcd(W, groups);  // full vectors need no packing, but more coefficients
    if (common == groups || groups / common * columns <= 100) period = W / common;
    phases = ceil_div(period * groups, W);
    depth = 24 * (columns > 48 ? 2 : std::clamp(12 / (columns * phases), 1, 6));
  }

  int64_t rows() const { return int64_t(period) * depth; }
  int lanes_in(int phase) const { return std::min(W, period * groups - phase * W); }
  int group_of(int phase, int lane) const { return (phase * W + lane) % groups; }
  int64_t buffer_size(int columns) const { return int64_t(columns) * (depth + 1) * W; }

  Tile<T> in_buffer(T* buffer, int columns, Rows rows) const {
    const int vectors = ceil_div<int>(rows.size(), period * kTileRun) * kTileRun;
    return {buffer, (depth + 1) * W, W, columns, vectors};  // + 1: spreads columns over cache sets
  }

  // Whether the panel's own memory is already laid out as this tile.
  bool is_direct(const Panel<T>& V, Rows rows, int phase) const {
    return V.k == groups && lanes_in(phase) == W && rows.size() == this->rows();
  }

  // The tile of V in place, if it can be, and else a buffer to pack it into or unpack it from.
  Tile<T> locate(const Panel<T>& V, Rows rows, int phase, T* buffer) const {
    if (!is_direct(V, rows, phase)) return in_buffer(buffer, V.columns() / groups, rows);
    return {V.row(rows.begin) + phase * W, V.stride, period * groups, V.blocks, depth};
  }

  Tile<T> read(const Panel<T>& V, Rows rows, int phase, T* buffer) const {
    const Tile<T> tile = locate(V, rows, phase, buffer);
    if (tile.data == buffer) transfer<true>(V, rows, phase, tile);
    return tile;
  }

  void write(const Tile<T>& tile, const Panel<T>& V, Rows rows, int phase) const {
    if (tile.data != V.row(rows.begin) + phase * W) transfer<false>(V, rows, phase, tile);
  }

 private:
  template <bool Pack> void transfer(const Panel<T> V, Rows rows, int phase, const Tile<T> tile) const {
    const int b = V.k / groups, step = period * groups, most = lanes_in(phase);
    const int64_t remaining = rows.size() * groups - phase * W;
    for (int block = 0; block < V.blocks; ++block)
      for (int vector = 0; vector < tile.depth; ++vector) {
        const int lanes = std::clamp<int64_t>(remaining - vector * step, 0, most);
        T* memory = V.row(rows.begin, block) + int64_t(vector * step + phase * W) * b;
        T* packed = tile.at(block * b, vector);
        if (b == 1)
          copy_lanes<Pack>(memory, lanes, packed);
        else if (b == 2)
          split_pairs<Pack>(memory, lanes, packed, tile.column_step);
        else if (lanes == W)
          transpose_lanes<Pack>(memory, Int<W>{}, b, packed, tile.column_step);
        else
          transpose_lanes<Pack>(memory, lanes, b, packed, tile.column_step);
      }
  }

  template <bool Pack> static INLINE void copy_lanes(T* memory, int lanes, T* packed) {
    const FirstLanes<T> part(lanes);
    Pack ? store(packed, part.load(memory)) : part.store(memory, load(packed));
  }

  template <bool Pack> static INLINE void split_pairs(T* memory, int lanes, T* packed, int64_t step) {
    const FirstLanes<T> low(std::min(2 * lanes, W)), high(std::max(2 * lanes - W, 0));
    if constexpr (Pack) {
      const Vec<T> a = low.load(memory), b = high.load(memory + W);
      store(packed, shuffle<Alternate<0>>(a, b)), store(packed + step, shuffle<Alternate<1>>(a, b));
    } else {
      const Vec<T> a = load(packed), b = load(packed + step);
      low.store(memory, shuffle<Interleave<0>>(a, b)), high.store(memory + W, shuffle<Interleave<1>>(a, b));
    }
  }

  template <bool Pack, class Count>
  static INLINE void transpose_lanes(T* memory, Count lanes, int b, T* packed, int64_t step) {
    for (int first = 0; first < b; first += W, memory += W, packed += W * step) {
      const int columns = std::min(W, b - first);
      const FirstLanes<T> part(columns);
      Vec<T> v[W];
      UNROLL for (int i = 0; i < W; ++i) {
        if constexpr (Pack) v[i] = i < lanes ? part.load(memory + i * b) : Vec<T>{};
        else v[i] = i < columns ? load(packed + i * step) : Vec<T>{};
      }
      transpose<T>(v);
      UNROLL for (int i = 0; i < W; ++i) {
        if (Pack && i < columns) store(packed + i * step, v[i]);
        if (!Pack && i < lanes) part.store(memory + i * b, v[i]);
      }
    }
  }
};

}  // namespace krylovqr
