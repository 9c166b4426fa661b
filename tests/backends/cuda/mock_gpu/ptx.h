// What the translation of a PTX module needs. See ptx.py.

typedef unsigned char u8, b8, pred;
typedef unsigned short u16, b16;
typedef unsigned u32, b32;
typedef unsigned long long u64, b64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

#define INLINE static inline __attribute__((always_inline))

// Every register holds bits.
INLINE f32 as_f32(u64 bits) { return __builtin_bit_cast(f32, u32(bits)); }
INLINE f64 as_f64(u64 bits) { return __builtin_bit_cast(f64, bits); }
INLINE u64 bits_f32(f32 x) { return __builtin_bit_cast(u32, x); }
INLINE u64 bits_f64(f64 x) { return __builtin_bit_cast(u64, x); }
INLINE f32 flushed(f32 x) { return __builtin_fabsf(x) < __FLT_MIN__ ? __builtin_copysignf(0, x) : x; }

INLINE u32 permuted(u32 low, u32 high, u32 selector) {
    u32 result = 0;
    for (int i = 0; i < 4; ++i) {
        const u32 choice = selector >> 4 * i, byte = u8((u64(high) << 32 | low) >> 8 * (choice & 7));
        result |= (choice & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
    }
    return result;
}

struct Triple { u32 x, y, z; };
struct Access { u64 block, phase, thread, instruction, address, bytes; };

// The same as Launch in ptx.py.
struct Launch {
    Triple grid, block;
    u64 dynamic_bytes;
    char** arguments;
    Access* trace;  // of global memory, or null
    u64 trace_capacity, trace_length;
};

static Launch* launch;
static Triple ctaid;
static u64 phase;  // counts barriers and blocks
alignas(16) static char shared[164 << 10];
static u64 exchange[1024];  // what each thread offers its warp

static void record(u32 thread, u32 instruction, u64 address, u32 bytes) {
    if (address - u64(shared) < sizeof shared || launch->trace_length++ >= launch->trace_capacity) return;
    launch->trace[launch->trace_length - 1] = {ctaid.x, phase, thread, instruction, address, bytes};
}

// A thread is a function that runs from the stop `at` to its next stop, and returns that: one of
// these, an even number for a barrier of the block, or an odd one for a barrier of the warp.
enum { START = 0, FINISHED = -2, MISALIGNED = -4, TRAPPED = -6 };

template <class Registers, int (*resume)(Registers&, int at, u32 thread)>
int run(Launch* given, u64 static_bytes) {
    static Registers registers[1024];
    int stops[1024];
    launch = given;
    const Triple grid = launch->grid;
    const u32 threads = launch->block.x * launch->block.y * launch->block.z;
    for (u64 block_number = 0; block_number < u64(grid.x) * grid.y * grid.z; ++block_number) {
        const u64 row = block_number / grid.x;
        ctaid = {u32(block_number % grid.x), u32(row % grid.y), u32(row / grid.y)};
        __builtin_memset(shared, 255, static_bytes + launch->dynamic_bytes);
        __builtin_memset(stops, START, threads * sizeof(int));
        for (bool running = true; running; ++phase) {
            running = false;
            for (u32 warp = 0; warp < threads; warp += 32)
                for (bool first = true, exchanging = true; exchanging; first = false) {
                    exchanging = false;
                    for (u32 t = warp; t < warp + 32 && t < threads; ++t) {
                        if (stops[t] == FINISHED || !(first || stops[t] & 1)) continue;
                        stops[t] = resume(registers[t], stops[t], t);
                        if (stops[t] < FINISHED) return stops[t];
                        exchanging |= stops[t] & 1;
                        running |= stops[t] != FINISHED;
                    }
                }
        }
    }
    return 0;
}
