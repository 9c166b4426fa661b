// Views of tall arrays, and sweeps over their rows. Complex columns count as pairs of real ones.
#pragma once

#include <memory>
#include <new>

#include "pool.hpp"
#include "simd.hpp"

namespace krylovqr {

// A stack of row-major n×k blocks, `stride` elements apart.
template <class T> struct Panel {
  T* data = nullptr;
  int blocks = 0;
  int64_t stride = 0, n = 0;
  int k = 0;

  explicit operator bool() const { return blocks > 0; }
  T* row(int64_t i, int block = 0) const { return data + block * stride + i * k; }
  Panel block(int j) const { return {row(0, j), 1, stride, n, k}; }
  int columns() const { return blocks * k; }
  bool same_as(const Panel& other) const { return data == other.data && blocks == other.blocks && k == other.k; }
};

struct Rows {
  int64_t begin, end;
  int64_t size() const { return end - begin; }
};

// Part `part` of n rows, cut at multiples of `unit`.
inline Rows share_of(int64_t n, int part, int parts, int64_t unit) {
  const int64_t units = ceil_div(n, unit);
  return {std::min(n, units * part / parts * unit), std::min(n, units * (part + 1) / parts * unit)};
}

template <class F> INLINE void for_each_chunk(Rows rows, int64_t chunk, F&& f) {
  for (int64_t i = rows.begin; i < rows.end; i += chunk) f(Rows{i, std::min(i + chunk, rows.end)});
}

// Runs each stage on a chunk of rows while it is in cache: one pass over memory for them all.
template <class... Stages> void sweep(int64_t n, int64_t chunk, int parts, Stages&... stages) {
  Pool::run(parts, [&](int part) {
    for_each_chunk(share_of(n, part, parts, chunk), chunk, [&](Rows rows) { (stages(part, rows), ...); });
  });
}

// Zeroed, aligned working memory: `count` items for each part, on cache lines of its own.
template <class Item> class Scratch {
 public:
  Scratch(int64_t count, int parts = 1)
      : pitch_(ceil_div<int64_t>(count * sizeof(Item), kApart) * kApart),
        bytes_(static_cast<char*>(::operator new(pitch_ * parts, std::align_val_t(kApart)))) {
    std::memset(bytes_.get(), 0, pitch_ * parts);
  }
  Item* operator[](int part) const { return reinterpret_cast<Item*>(bytes_.get() + part * pitch_); }

 private:
  static constexpr int kApart = 2 * kCacheLine;
  struct Free {
    void operator()(char* p) const { ::operator delete(p, std::align_val_t(kApart)); }
  };
  int64_t pitch_;
  std::unique_ptr<char, Free> bytes_;
};

// Fetches a chunk of rows a few lines at a time, so that memory works while the multipliers do.
class Prefetcher {
 public:
  Prefetcher() = default;
  template <class T> Prefetcher(const Panel<T>& V, Rows rows, int64_t calls) {
    rows.end = std::min(rows.end, V.n);
    if (rows.size() <= 0) return;
    block_ = reinterpret_cast<const char*>(V.row(rows.begin));
    blocks_ = V.blocks, stride_ = V.stride * sizeof(T), bytes_ = rows.size() * V.k * sizeof(T);
    lines_ = ceil_div(blocks_ * ceil_div<int64_t>(bytes_, kCacheLine), std::max<int64_t>(calls, 1));
  }

  INLINE void operator()() {
    for (int i = 0; i < lines_ && blocks_; ++i) {
      __builtin_prefetch(block_ + offset_, 0, 2);
      if ((offset_ += kCacheLine) >= bytes_) offset_ = 0, block_ += stride_, --blocks_;
    }
  }

 private:
  const char* block_ = nullptr;
  int64_t stride_ = 0, bytes_ = 0, offset_ = 0;
  int blocks_ = 0, lines_ = 0;
};

}  // namespace krylovqr
