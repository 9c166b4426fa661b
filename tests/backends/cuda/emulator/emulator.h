// Enough of CUDA C++ to compile the package's kernels for the CPU. See scheduler.cpp.

#include <math.h>

#include <cstddef>
#include <typeinfo>
#include <utility>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __grid_constant__
#define __shared__ static  // blocks run one after another
#define __syncthreads() emulator::barrier(__LINE__)
#define EXPORT extern "C" __attribute__((visibility("default")))
#define UNWATCHED __attribute__((no_sanitize("thread")))

namespace emulator {

struct Index { unsigned x; };
struct Place { Index block, thread, blocks, threads; };
extern Place place;
extern char* dynamic;  // the shared memory that a launch asks for

enum Kind { READ, WRITE, ATOMIC };
struct Range { const char *begin, *end; };

void barrier(int line);
void touch(const void* address, std::size_t bytes, Kind kind);
[[noreturn]] void fail(const char* what);

// Hooks of watcher.cpp.
void watch_launch(const Range* arrays, int count, Range dynamic);
void watch_block();
void watch_barrier();
void watch_handover();  // of what the block has stored, to another block
bool is_private(const void* address);

struct Kernel {
    void (*call)(void** arguments);
    const std::type_info* type;
};

// Calls a kernel as cuLaunchKernel does: with a pointer to the bytes of each argument.
template <auto kernel>
struct Entry;

template <class... Parameters, void (*kernel)(Parameters...)>
struct Entry<kernel> {
    template <std::size_t... i>
    UNWATCHED static void unpack(void** a, std::index_sequence<i...>) {
        kernel(*static_cast<Parameters*>(a[i])...);
    }
    static void call(void** a) { unpack(a, std::index_sequence_for<Parameters...>{}); }
    UNWATCHED static const Kernel* describe() {
        static const Kernel description{call, &typeid(void(Parameters...))};
        return &description;
    }
};

}  // namespace emulator

#define blockIdx emulator::place.block
#define threadIdx emulator::place.thread
#define gridDim emulator::place.blocks
#define blockDim emulator::place.threads

float atomicAdd(float* address, float value);
double atomicAdd(double* address, double value);
unsigned atomicInc(unsigned* address, unsigned last);

// A load that follows a fence and an atomic is ordered after another block's store, which the
// watcher cannot know. Only such loads use this.
UNWATCHED __attribute__((noipa)) inline double __ldcg(const double* address) { return *address; }
inline void __threadfence() {}
