// What all kernels share. kernels.py puts this file in front of each .cu file, and defines THREADS,
// the size of every thread block. Grids and blocks are one-dimensional.

using Offset = long long;

// A real panel (slabs, n, groups·b), seen as one matrix of n·groups *lines* and m = slabs·b columns.
// Line i·groups + g is row i of group g. A complex panel is a real one with b doubled.
struct Layout {
    Offset slab_stride;
    int b, m;

    __device__ Offset at(Offset line, int column) const {
        return column / b * slab_stride + line * b + column % b;
    }
};

__device__ inline Offset global_thread() { return Offset(blockIdx.x) * THREADS + threadIdx.x; }

struct Sum {
    template <class T>
    __device__ static T of(T x, T y) { return x + y; }
};

struct Max {  // unlike fmax, keeps a NaN
    template <class T>
    __device__ static T of(T x, T y) { return x > y || x != x ? x : y; }
};

// Folds the values of each run of `team` threads, a power of two, into the run's first thread.
// Every thread of the block must call it, and only once.
template <class Fold, class T>
__device__ T fold_team(T value, int team) {
    __shared__ T values[THREADS];
    const int member = threadIdx.x % team;
    for (int half = team / 2; half > 0; half /= 2) {
        if (half <= member && member < 2 * half) values[threadIdx.x] = value;
        __syncthreads();  // the upper half has handed over
        if (member < half) value = Fold::of(value, values[threadIdx.x + half]);
    }
    return value;
}
