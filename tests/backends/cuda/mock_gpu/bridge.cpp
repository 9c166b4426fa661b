// Carries a call from CuPy to Python, and times it. Every argument of NVIDIA's functions that we
// need is an integer or a pointer, so on x86-64 one signature serves all: it only reads some words
// of the caller's stack that mean nothing.

#include <time.h>

#define WORDS(w) w(0), w(1), w(2), w(3), w(4), w(5), w(6), w(7), w(8), w(9), w(10), w(11), w(12), \
                 w(13), w(14), w(15), w(16), w(17), w(18), w(19), w(20), w(21), w(22), w(23)
#define PARAMETER(i) long word##i
#define ARGUMENT(i) word##i
#define FORWARD(name)                             \
    extern "C" long name(WORDS(PARAMETER)) {      \
        const long words[] = {WORDS(ARGUMENT)};   \
        return forward(#name, words);             \
    }
#define SUCCEED(name) extern "C" long name() { return 0; }

extern "C" long forward(const char* name, const long* words);

#ifdef CORE
extern "C" {

long (*handler)(const char* name, const long* words);  // null once Python is shutting down
double device_seconds;

static double now() {
    timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

double host_seconds() { return now() - device_seconds; }

long forward(const char* name, const long* words) {
    const double start = now();
    const long status = handler ? handler(name, words) : 0;
    device_seconds += now() - start;
    return status;
}

// CuPy asks these several times in each operation.
static thread_local int current_device;
int cudaGetDevice(int* device) { return *device = current_device, 0; }
int cudaSetDevice(int device) { return current_device = device, 0; }
int cuCtxGetCurrent(long* context) { return *context = 1 + current_device, 0; }
}
#endif
