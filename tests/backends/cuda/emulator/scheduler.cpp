// Runs a grid on the CPU: block after block, with a fibre for each thread of a block. A fibre runs
// until it meets a barrier or returns, and all must stop at the same place.

#include <cxxabi.h>
#include <ucontext.h>

#include <cstdio>
#include <vector>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "emulator.h"

namespace emulator {

Place place;
char* dynamic;

namespace {

constexpr unsigned MOST_THREADS = 512;
constexpr int RETURNED = 0;  // in place of a barrier's line number

// swapcontext makes a system call, so it only starts a fibre; later switches are bare jumps.
using Context = void* [5];

struct Fibre {
    Context context;
    char stack[(32 << 10) + 24];  // uneven, so that the stacks do not share cache sets
};

Fibre fibres[MOST_THREADS];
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
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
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
           address == &dynamic || (&place <= address && address < &place + 1);
}

// Returns what went wrong, or null.
EXPORT const char* launch(const Kernel* chosen, unsigned blocks, unsigned threads, int shared_bytes,
                          void** values, bool single, const Range* arrays, int count) {
    if (threads > MOST_THREADS) return "too many threads";
    for (threadIdx.x = 0; !started && threadIdx.x < MOST_THREADS; ++threadIdx.x)
        start(fibres[threadIdx.x]);
    std::vector<char> shared(shared_bytes, -1);
    dynamic = shared.data();
    gridDim.x = blocks;
    blockDim.x = threads;
    started = true;
    kernel = chosen;
    arguments = values;
    const FlushToZero flush(single);
    watch_launch(arrays, count, {dynamic, dynamic + shared_bytes});
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        if (!run_block()) return error;
    return nullptr;
}

EXPORT const char* signature(const Kernel* chosen) {
    return abi::__cxa_demangle(chosen->type->name(), nullptr, nullptr, nullptr);
}

}  // namespace emulator

float atomicAdd(float* address, float value) { return emulator::add_atomically(address, value); }
double atomicAdd(double* address, double value) { return emulator::add_atomically(address, value); }

unsigned atomicInc(unsigned* address, unsigned last) {
    emulator::touch(address, sizeof *address, emulator::ATOMIC);
    if (WATCHED) emulator::watch_handover();
    return std::exchange(*address, *address >= last ? 0 : *address + 1);
}
