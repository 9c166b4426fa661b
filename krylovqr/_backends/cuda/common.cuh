// What all kernels share. kernels.py puts this file in front of each .cu file, and defines THREADS,
// the size of a thread block unless a kernel says otherwise. Grids and blocks are one-dimensional.

// At most 64 registers a thread, so that half of a multiprocessor's 2048 threads can be resident.
#define KERNEL(threads) __global__ void __launch_bounds__(threads, 1024 / threads)

using Offset = long long;

template <class T>
struct alignas(2 * sizeof(T)) Complex {
    T re, im;

    __device__ Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
    __device__ Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
    __device__ Complex operator/(T x) const { return {re / x, im / x}; }
    __device__ Complex operator*(T x) const { return {re * x, im * x}; }
    __device__ Complex operator*(Complex z) const {
        return {re * z.re - im * z.im, re * z.im + im * z.re};
    }
};

// Arithmetic that reads the same for real and complex numbers.
template <class T> __device__ T conjugate(T x) { return x; }
template <class T> __device__ Complex<T> conjugate(Complex<T> z) { return {z.re, -z.im}; }
template <class To, class T> __device__ To converted(T x) { return To(x); }
template <class To, class T> __device__ To converted(Complex<T> z) {
    return {decltype(To::re)(z.re), decltype(To::im)(z.im)};
}
template <class To> __device__ To from_real(double x) { return To{x}; }
__device__ inline double real_part(double x) { return x; }
__device__ inline double real_part(Complex<double> z) { return z.re; }
__device__ inline bool is_finite(double x) { return x - x == 0; }
__device__ inline bool is_finite(Complex<double> z) { return is_finite(z.re) && is_finite(z.im); }

// These square nothing that has not been scaled.
__device__ inline double modulus(double x) { return x < 0 ? -x : x; }
__device__ inline double modulus(Complex<double> z) {
    const double size = modulus(z.re) + modulus(z.im);
    z = z / size;
    return size == 0 ? 0 : size * sqrt(z.re * z.re + z.im * z.im);
}
__device__ inline double quotient(double x, double y) { return x / y; }
__device__ inline Complex<double> quotient(Complex<double> x, Complex<double> y) {
    const Complex<double> turn = conjugate(y) / (modulus(y.re) + modulus(y.im));
    return x * turn / (y * turn).re;
}

using Bits = unsigned long long;

__device__ inline Bits splitmix64(Bits counter, Bits key) {
    Bits z = counter * 0x9E3779B97F4A7C15ull + key;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// The shared memory that the launch asked for.
template <class T>
__device__ T* dynamic_shared() {
    extern __shared__ __align__(16) char bytes[];
    return reinterpret_cast<T*>(bytes);
}

template <class T>
__device__ T least(T x, T y) { return x < y ? x : y; }

__device__ inline int pieces_of(int total, int size) { return (total + size - 1) / size; }

// A real panel (m/b, n, groups·b), seen as one matrix of n·groups *lines* and m columns.
// Line i·groups + g is row i of group g. A complex panel is a real one with b doubled.
struct Layout {
    Offset block_stride;
    int b, m;

    __device__ Offset at(Offset line, int column) const {
        return column / b * block_stride + line * b + column % b;
    }
};

__device__ inline Offset global_thread() { return Offset(blockIdx.x) * THREADS + threadIdx.x; }

// Deals a tile of a panel to the block's threads in the order of memory: `basis_blocks` runs of
// 2^`shift` rows, each row a run of neighbouring entries. A thread keeps to one place in the run.
template <int BLOCK_THREADS>
struct TileWalk {
    int place, first, stride;

    __device__ explicit TileWalk(int run)
        : place(threadIdx.x % run), first(threadIdx.x / run), stride(BLOCK_THREADS / run) {}

    template <class Visit>
    __device__ void over(int basis_blocks, int shift, Visit visit) const {
        if (first >= stride) return;
#pragma unroll 4
        for (int i = first; i < basis_blocks << shift; i += stride) visit(i >> shift, i & ((1 << shift) - 1));
    }
};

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
