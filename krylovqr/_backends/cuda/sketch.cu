// The CountSketch, whose matrix is never stored: `sketch_entries` in arrays.py defines it.

using Bits = unsigned long long;

__device__ inline Bits splitmix64(Bits counter, Bits key) {
    Bits z = counter * 0x9E3779B97F4A7C15ull + key;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// out += S·V for V (slabs, n, k) and a contiguous out (slabs, rows, k), in one coalesced pass over V.
// A thread takes one of the n·k places in a slab, in every slab.
template <class T>
__global__ void count_sketch(const T* __restrict__ V, Offset slab_stride, int slabs, Offset n, int k,
                             Bits key, Offset rows, int nonzeros, Offset first_row, T* out) {
    const Offset place = global_thread();
    if (place >= n * k) return;
    const Bits counter = Bits(first_row + place / k) * nonzeros, band = rows / nonzeros;
    const Offset column = place % k;
    for (int slab = 0; slab < slabs; ++slab) {
        const T value = V[slab * slab_stride + place];
        for (int t = 0; t < nonzeros; ++t) {
            const Bits z = splitmix64(counter + t, key);
            const Offset bucket = ((z >> 32) * band >> 32) + t * band;
            atomicAdd(&out[(slab * rows + bucket) * k + column], z & 1 ? -value : value);
        }
    }
}
