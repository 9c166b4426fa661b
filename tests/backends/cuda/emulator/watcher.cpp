// Checks every access of a kernel against CUDA's memory model.
//
// -fsanitize=thread makes the compiler report each load and store to the hooks below. They stand in
// for ThreadSanitizer's own library, which knows nothing of blocks: here a barrier orders the threads
// of one block, nothing orders two blocks, and shared memory starts each block undefined.

#include <dlfcn.h>

#include <algorithm>
#include <optional>
#include <unordered_map>
#include <vector>

#include "emulator.h"

namespace emulator {
namespace {

struct Access { unsigned block, thread, phase; };
struct Word { std::optional<Access> last[3]; };  // by Kind

std::unordered_map<const char*, Word> global_words, shared_words;
std::vector<Range> arrays;
Range dynamic_shared;
unsigned phase;  // counts barriers
Word handover;   // which the block's stores to global memory read, and `watch_handover` writes

bool concurrent(Access earlier) {
    return earlier.block != blockIdx.x || (earlier.phase == phase && earlier.thread != threadIdx.x);
}

bool in_arrays(const char* address) {
    return std::any_of(arrays.begin(), arrays.end(),
                       [=](Range r) { return r.begin <= address && address < r.end; });
}

bool is_shared(const char* address) {
    if (dynamic_shared.begin <= address && address < dynamic_shared.end) return true;
    Dl_info theirs, ours;
    return dladdr(address, &theirs) && dladdr(&phase, &ours) && theirs.dli_fbase == ours.dli_fbase;
}

Word& word_at(const char* address, Kind kind) {
    if (in_arrays(address)) return global_words[address];
    const auto [entry, fresh] = shared_words.try_emplace(address);
    if (fresh && !is_shared(address)) fail("access outside the kernel's arrays");
    if (fresh && kind != WRITE) fail("read of shared memory before any write");
    return entry->second;
}

void touch_word(Word& word, Kind kind) {
    for (Kind other : {READ, WRITE, ATOMIC})
        if ((other != kind || kind == WRITE) && word.last[other] && concurrent(*word.last[other]))
            fail("data race");
    // Keep the access that the most later ones could race with.
    auto& last = word.last[kind];
    if (!last || !concurrent(*last)) last = Access{blockIdx.x, threadIdx.x, phase};
}

}  // namespace

void watch_launch(const Range* ranges, int count, Range dynamic) {
    dynamic_shared = dynamic;
    arrays.assign(ranges, ranges + count);
    global_words = {};
}

void watch_block() { shared_words.clear(), handover = {}; }
void watch_handover() { touch_word(handover, WRITE); }
void watch_barrier() { ++phase; }

void touch(const void* address, std::size_t bytes, Kind kind) {
    if (!WATCHED || is_private(address)) return;
    const char* const start = static_cast<const char*>(address);
    for (std::size_t i = 0; i < bytes; i += 4) touch_word(word_at(start + i, kind), kind);
    if (kind == WRITE && in_arrays(start)) touch_word(handover, READ);
}

#if WATCHED
#define HOOKS(bytes)                                               \
    void __tsan_read##bytes(void* p) { touch(p, bytes, READ); }    \
    void __tsan_write##bytes(void* p) { touch(p, bytes, WRITE); }

extern "C" {
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* p, std::size_t bytes) { touch(p, bytes, READ); }
void __tsan_write_range(void* p, std::size_t bytes) { touch(p, bytes, WRITE); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
#endif

}  // namespace emulator
