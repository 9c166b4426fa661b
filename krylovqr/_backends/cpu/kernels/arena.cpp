// An allocator for NumPy's arrays (NEP 49), which packs them into huge pages and reuses those.
//
// A set-up makes hundreds of arrays of a few megabytes. `malloc` maps each afresh, mostly in 4 KB
// pages, whose faults take longer than the arithmetic. Here they lie side by side in one arena.
// A page that falls idle is given back when another is first needed, so the peak does not grow.
#include "bindings.hpp"

#if defined(__linux__) && UINTPTR_MAX > UINT32_MAX
#include <sys/mman.h>
#include <sys/resource.h>

#include <bitset>
#include <map>

namespace krylovqr {
namespace {

constexpr size_t kPage = 2 << 20, kPages = 512;
constexpr size_t kSmallest = 128 << 10;  // `malloc` reuses smaller blocks by itself
constexpr size_t kLargest = 64 << 20;    // and larger ones are nearly all huge pages anyway
constexpr size_t kStagger = 69 * kCacheLine;  // keeps arrays of 2ᵏ bytes out of each other's cache sets
constexpr size_t kIdleInCall = 64, kIdleBetweenCalls = 2;  // pages

class Arena {
 public:
  // Null if there is no address space to spare. It is never destroyed, as arrays outlive main().
  static Arena* instance() {
    static Arena* const arena = []() -> Arena* {
      for (const auto resource : {RLIMIT_AS, RLIMIT_DATA})
        if (rlimit limit; getrlimit(resource, &limit) || limit.rlim_cur != RLIM_INFINITY) return nullptr;
      void* const start = mmap(nullptr, (kPages + 1) * kPage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
      if (start == MAP_FAILED) return nullptr;
      pthread_atfork([] { mutex_.lock(); }, [] { mutex_.unlock(); }, [] { mutex_.unlock(); });
      return new Arena(static_cast<char*>(start) + -uintptr_t(start) % kPage);
    }();
    return arena;
  }

  bool owns(const void* p) const { return uintptr_t(p) - uintptr_t(base_) < kPages * kPage; }

  // The smallest gap that fits; null if the block is better had elsewhere.
  void* allocate(size_t bytes) {
    if (bytes < kSmallest) return nullptr;
    std::lock_guard lock(mutex_);
    const size_t size = padded(std::min(bytes, kLargest)), start = best_gap(size);
    if (bytes > kLargest || start + size > kPages * kPage) return give_back(bytes / kPage), nullptr;
    try {
      blocks_[start] = size;
    } catch (const std::bad_alloc&) {
      return nullptr;
    }
    const Pages fresh = pages_of(start, size) & ~resident_;
    resident_ |= fresh;
    give_back(fresh.count());
    return base_ + start;
  }

  // Shortens a block in place, to nothing if `bytes` is 0. Returns its size, which never grows.
  size_t shrink(void* p, size_t bytes) {
    std::lock_guard lock(mutex_);
    const auto block = blocks_.find(static_cast<char*>(p) - base_);
    const size_t size = block->second = std::min(block->second, bytes ? padded(bytes) : 0);
    if (!size) blocks_.erase(block);
    trim();
    return size;
  }

  void count_call(int change) {
    std::lock_guard lock(mutex_);
    calls_ += change;
    if (!calls_) trim();
  }

 private:
  using Pages = std::bitset<kPages>;

  explicit Arena(char* base) : base_(base) { madvise(base, kPages * kPage, MADV_HUGEPAGE); }

  static size_t padded(size_t bytes) { return ceil_div<size_t>(bytes, kCacheLine) * kCacheLine + kStagger; }
  static Pages pages_of(size_t start, size_t size) {
    const size_t first = start / kPage, count = ceil_div(start + size, kPage) - first;
    return ~Pages() >> (kPages - count) << first;
  }

  size_t best_gap(size_t size) const {
    size_t end = 0, best = 0, least = SIZE_MAX;
    for (const auto& [start, taken] : blocks_) {
      if (start - end >= size && start - end < least) best = end, least = start - end;
      end = start + taken;
    }
    return least < SIZE_MAX ? best : end;
  }

  Pages idle() const {
    Pages pages = resident_;
    for (const auto& [start, size] : blocks_) pages &= ~pages_of(start, size);
    return pages;
  }

  void trim() {
    const size_t count = idle().count(), most = calls_ ? kIdleInCall : kIdleBetweenCalls;
    if (count > most) give_back(count - most);
  }

  // Up to so many idle pages, the last first.
  void give_back(size_t count) {
    const Pages pages = count ? idle() : Pages();
    for (size_t page = kPages; count && page--;)
      if (pages[page]) madvise(base_ + page * kPage, kPage, MADV_DONTNEED), resident_[page] = false, --count;
  }

  static inline std::mutex mutex_;
  char* const base_;
  std::map<size_t, size_t> blocks_;  // each one's offset and size
  Pages resident_;
  int calls_ = 0;
};

// NumPy's PyDataMem_Handler. It and the places in NumPy's table are part of a stable ABI.
struct Handler {
  char name[127];
  uint8_t version;
  void* context;
  void* (*malloc)(void*, size_t);
  void* (*calloc)(void*, size_t, size_t);
  void* (*realloc)(void*, void*, size_t);
  void (*free)(void*, void*, size_t);
};
constexpr int kSetHandler = 304, kGetHandler = 305, kDefaultHandler = 306;

const Handler* numpys;

void* allocate(void*, size_t bytes) {
  void* const p = Arena::instance()->allocate(bytes);
  return p ? p : numpys->malloc(numpys->context, bytes);
}

void* zeros(void*, size_t count, size_t size) { return numpys->calloc(numpys->context, count, size); }

void release(void*, void* p, size_t bytes) {
  Arena& arena = *Arena::instance();
  arena.owns(p) ? void(arena.shrink(p, 0)) : numpys->free(numpys->context, p, bytes);
}

void* resize(void*, void* p, size_t bytes) {
  Arena& arena = *Arena::instance();
  if (!arena.owns(p)) return numpys->realloc(numpys->context, p, bytes);
  const size_t size = arena.shrink(p, std::clamp<size_t>(bytes, 1, kLargest));
  if (bytes <= size) return p;
  void* const larger = allocate(nullptr, bytes);
  if (larger) std::memcpy(larger, p, size), arena.shrink(p, 0);
  return larger;
}

// function(), with this thread's new arrays in the arena, unless the user has chosen an allocator.
nb::object in_arena(const nb::callable& function) {
  static Handler ours{"krylovqr", 1, nullptr, allocate, zeros, resize, release};
  static void** api;
  static PyObject* capsule;
  if (!api) {
    const nb::object table = nb::module_::import_("numpy._core._multiarray_umath").attr("_ARRAY_API");
    capsule = PyCapsule_New(&ours, "mem_handler", nullptr);
    api = static_cast<void**>(PyCapsule_GetPointer(table.ptr(), nullptr));
  }
  const auto set = reinterpret_cast<PyObject* (*)(PyObject*)>(api[kSetHandler]);
  const nb::object before = nb::steal(reinterpret_cast<PyObject* (*)()>(api[kGetHandler])());
  if (before.ptr() != *static_cast<PyObject**>(api[kDefaultHandler]) || !Arena::instance()) return function();
  numpys = static_cast<Handler*>(PyCapsule_GetPointer(before.ptr(), "mem_handler"));

  const auto use = [&](PyObject* handler, int change) { Py_XDECREF(set(handler)), Arena::instance()->count_call(change); };
  use(capsule, 1);
  try {
    const nb::object result = function();
    use(before.ptr(), -1);
    return result;
  } catch (const nb::python_error&) {
    use(before.ptr(), -1);
    throw;
  }
}

}  // namespace
}  // namespace krylovqr
#else
namespace krylovqr {
static nb::object in_arena(const nb::callable& function) { return function(); }
}  // namespace krylovqr
#endif

namespace krylovqr {
static const Bindings bindings{[](nb::module_& m) { m.def("in_arena", &in_arena); }};
}  // namespace krylovqr
