// The CountSketch, whose matrix is never stored: `sketch_entries` in arrays.py defines it.

// out += S·V for V (basis_blocks, n, k) and a contiguous out (rows, basis_blocks, k), in one pass over V.
//
// A block reads tiles of `span` basis blocks, 2^`shift` rows and `run` columns in V's order, and adds them
// in the order of `out`, so that both are coalesced whatever V's layout. Rows too short for that
// are `gathered` in a copy of `out` in shared memory.
template <class T>
KERNEL(THREADS) count_sketch(const T* __restrict__ V, Offset block_stride, int basis_blocks, Offset n, int k,
                             int span, int shift, int run, Bits key, Offset rows, int nonzeros,
                             Offset first_row, int gathered, T* out) {
    const int height = 1 << shift, width = span * run, pitch = width | 1;
    T *const tile = dynamic_shared<T>(), *const sums = gathered ? tile + height * pitch : out;
    const int across = pieces_of(k, run), tiles = across * pieces_of(basis_blocks, span);
    const int first_block = blockIdx.x % tiles / across * span, edge = blockIdx.x % across * run;
    const int own_blocks = least(span, basis_blocks - first_block), copied = gathered ? rows * width : 0;
    for (int i = threadIdx.x; i < copied; i += THREADS) sums[i] = 0;

    const TileWalk<THREADS> reading(run), adding(width);
    const int basis_block = first_block + adding.place / run, column = edge + adding.place % run;
    const Bits band = rows / nonzeros;
    for (Offset top = Offset(blockIdx.x / tiles) << shift; top < n;
         top += Offset(gridDim.x / tiles) << shift) {
        const T* corner = V + first_block * block_stride + top * k + edge + reading.place;
        reading.over(own_blocks, shift, [&](int s, int row) {
            if (top + row < n && edge + reading.place < k)
                tile[row * pitch + s * run + reading.place] = corner[s * block_stride + Offset(row) * k];
        });
        __syncthreads();  // the rows are read
        adding.over(1, shift, [&](int, int row) {
            if (top + row >= n || basis_block >= basis_blocks || column >= k) return;
            const T value = tile[row * pitch + adding.place];
#pragma unroll 1
            for (int t = 0; t < nonzeros; ++t) {
                const Bits z = splitmix64(Bits(first_row + top + row) * nonzeros + t, key);
                const Offset bucket = ((z >> 32) * band >> 32) + t * band;
                atomicAdd(&sums[(bucket * basis_blocks + basis_block) * k + column], z & 1 ? -value : value);
            }
        });
        __syncthreads();  // the rows are added
    }
    for (int i = threadIdx.x; i < copied; i += THREADS) atomicAdd(&out[i], sums[i]);
}
