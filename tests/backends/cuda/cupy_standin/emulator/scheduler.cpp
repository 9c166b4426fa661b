// Runs a grid on the CPU: block after block, with a fibre for each thread of a block. A fibre runs
// until it meets a barrier or returns, and all must stop at the same place.

#include <cxxabi.h>
#include <ucontext.h>

#include <cstdio>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "emulator.h"

namespace emulator {

Place place;

namespace {

constexpr int RETURNED = 0;  // in place of a barrier's line number

// swapcontext makes a system call, so it only starts a fibre; later switches are bare jumps.
using Context = void* [5];

struct Fibre {
    Context context;
    char stack[(32 << 10) + 24];  // uneven, so that the stacks do not share cache sets
};

Fibre fibres[THREADS];
Context scheduler;
bool started = false;
const Kernel* kernel;
void** arguments;
int stopped_at;
char error[256];

#define SWITCHES __attribute__((noinline, no_sanitize("address")))

[[noreturn]] SWITCHES void jump(Context to) { __builtin_longjmp(to, 1); }

SWITCHES void transfer(Context from, Context to) {
    if (!__builtin_setjmp(from)) jump(to);
}

void run_fibre() {
    for (;;) {
        barrier(RETURNED);
        kernel->call(arguments);
    }
}

SWITCHES void start(Fibre& fibre) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = fibre.stack;
    context.uc_stack.ss_size = sizeof fibre.stack;
    makecontext(&context, run_fibre, 0);
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

void report(const char* what) {
    std::snprintf(error, sizeof error, "%s, in thread %u of block %u", what, threadIdx.x, blockIdx.x);
    started = false;  // the fibres are stranded in the kernel
}

bool run_block() {
    watch_block();
    for (int first_stop = -1; first_stop != RETURNED; watch_barrier())
        for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) {
            transfer(scheduler, fibres[threadIdx.x].context);
            if (threadIdx.x == 0) first_stop = stopped_at;
            if (started && stopped_at != first_stop) report("divergent barrier");
            if (!started) return false;
        }
    return true;
}

// CuPy compiles with -ftz=true, which flushes subnormal floats, but not doubles, to zero.
struct FlushToZero {
#ifdef __SSE__
    const unsigned saved = _mm_getcsr();
    explicit FlushToZero(bool wanted) { _mm_setcsr(wanted ? saved | 0x8040 : saved); }
    ~FlushToZero() { _mm_setcsr(saved); }
#else
    explicit FlushToZero(bool) {}
#endif
};

template <class T>
T add_atomically(T* address, T value) {
    touch(address, sizeof(T), ATOMIC);
    return std::exchange(*address, *address + value);
}

}  // namespace

void barrier(int line) {
    stopped_at = line;
    transfer(fibres[threadIdx.x].context, scheduler);
}

void fail(const char* what) {
    report(what);
    jump(scheduler);
}

bool is_private(const void* address) {
    const char* stack = fibres[threadIdx.x].stack;
    return (stack <= address && address < stack + sizeof(Fibre::stack)) ||
           (&place <= address && address < &place + 1);
}

// Returns what went wrong, or null.
EXPORT const char* launch(const Kernel* chosen, unsigned blocks, void** values, bool single,
                          const Range* arrays, int count) {
    for (threadIdx.x = 0; !started && threadIdx.x < THREADS; ++threadIdx.x) start(fibres[threadIdx.x]);
    started = true;
    kernel = chosen;
    arguments = values;
    const FlushToZero flush(single);
    watch_launch(arrays, count);
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        if (!run_block()) return error;
    return nullptr;
}

EXPORT const char* signature(const Kernel* chosen) {
    return abi::__cxa_demangle(chosen->type->name(), nullptr, nullptr, nullptr);
}

EXPORT std::size_t parameter_size(const Kernel* chosen, int index) { return chosen->sizes[index]; }

}  // namespace emulator

float atomicAdd(float* address, float value) { return emulator::add_atomically(address, value); }
double atomicAdd(double* address, double value) { return emulator::add_atomically(address, value); }
