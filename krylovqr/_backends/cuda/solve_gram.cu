// Q = V·R₀⁻¹·R₁⁻¹⋯ and QᴴQ, in one pass over V: the heart of rand_cholQR.
//
// A block serves a *bundle* of neighbouring groups, and keeps their triangles in shared memory. It
// loads 2^`shift` rows at a time into a tile, substitutes there, and adds the tile's Gram matrix to
// sums in its threads' registers. Columns go in *quads*, padded with those of the identity.

template <class T>
struct alignas(16) Quad {
    T at[4];
};

template <class T>
struct Bundle {
    int m, groups, size, shift;
    int first_group, share, shares;  // of the rows
    int quads, lines, pitch, triangle, tile_start;

    __device__ void describe(int m_, int groups_, int size_, int shift_, int factors) {
        m = m_, groups = groups_, size = size_, shift = shift_;
        const int bundles = pieces_of(groups, size);
        first_group = blockIdx.x % bundles * size;
        share = blockIdx.x / bundles, shares = gridDim.x / bundles;
        quads = pieces_of(m, 4), lines = size << shift, pitch = lines | 1;
        triangle = above(quads) * size, tile_start = 4 * factors * triangle;
    }

    // [factor][quad][row][group], with reciprocals on the diagonal
    __device__ Quad<T>* triangles() const { return dynamic_shared<Quad<T>>(); }
    // [column][row][group]
    __device__ T* tile() const { return dynamic_shared<T>() + tile_start; }

    // The rows that a triangle holds of the quads before this one.
    __device__ static int above(int quad) { return 2 * quad * (quad + 1); }

    // From `R`, which is (factors, groups, m, m).
    __device__ void prepare(const T* __restrict__ R, int factors) const {
        const int side = 4 * quads;
        for (int e = threadIdx.x; e < factors * size * side * side; e += WIDE_THREADS) {
            const int j = e % side, i = e / side % side, which = e / (side * side);
            const int factor = which / size, group = first_group + which % size;
            if (i / 4 > j / 4) continue;
            const bool exists = i <= j && j < m && group < groups;
            const T r = exists ? R[((Offset(factor) * groups + group) * m + i) * m + j] : T(i == j);
            triangles()[factor * triangle + (above(j / 4) + i) * size + which % size].at[j % 4] =
                i == j ? 1 / r : r;
        }
        for (int e = m * pitch + threadIdx.x; e < side * pitch; e += WIDE_THREADS) tile()[e] = 0;
    }

    // Calls move(entry of the tile, its place in the panel, whether the panel has it).
    template <class Move>
    __device__ void visit(Layout layout, Offset top, Offset n, Move move) const {
        const TileWalk<WIDE_THREADS> walk(size * layout.b);
        const int group = walk.place / layout.b, k = groups * layout.b;
        const int rows = first_group + group < groups ? least<Offset>(n - top, 1 << shift) : 0;
        const Offset corner = top * k + first_group * layout.b + walk.place;
        T* const start = tile() + walk.place % layout.b * pitch + group;
        walk.over(m / layout.b, shift, [&](int basis_block, int row) {
            move(start[basis_block * layout.b * pitch + row * size],
                 corner + basis_block * layout.block_stride + Offset(row) * k, row < rows);
        });
    }

    // tile = tile·R⁻¹. Several threads share a line. In each round they take a quad each, subtract
    // what the finished columns contribute, and finish their quads in turn.
    __device__ void substitute(int factor) const {
        const int line = threadIdx.x % lines, part = threadIdx.x / lines, parts = WIDE_THREADS / lines;
        T* const x = tile() + line;
        for (int round = 0; round < quads; round += parts) {
            const int mine = part < parts && round + part < quads ? round + part : -1;
            const Quad<T>* R = triangles() + factor * triangle + above(mine) * size + line % size;
            T y[4];
#pragma unroll
            for (int j = 0; j < 4; ++j) y[j] = mine < 0 ? 0 : x[(4 * mine + j) * pitch];
            for (int quad = round, i = 0; quad < least(round + parts, quads); ++quad) {
#pragma unroll 1
                for (; quad <= mine && i < 4 * quad; ++i, R += size) {
                    const Quad<T> r = *R;
#pragma unroll
                    for (int j = 0; j < 4; ++j) y[j] -= x[i * pitch] * r.at[j];
                }
                if (quad == mine) {
#pragma unroll
                    for (int d = 0; d < 4; ++d, R += size) {
                        x[(i + d) * pitch] = y[d] *= R->at[d];
#pragma unroll
                        for (int j = d + 1; j < 4; ++j) y[j] -= y[d] * R->at[j];
                    }
                }
                __syncthreads();  // a quad is finished
            }
        }
    }
};

// A thread's sixteen entries of a Gram matrix: rows i + a·quads and columns j + b·quads, for i ≤ j.
// That stride puts neighbouring threads on different banks. Up to `slices` threads share the rows.
template <class T>
struct GramPatch {
    unsigned i : 8, j : 8, lane : 16;  // in one register; lane = slice·(bundle's size) + group
    T sums[4][4] = {};

    __device__ static int count(int quads) { return quads * (quads + 1) / 2; }

    __device__ explicit GramPatch(int quads) : lane(threadIdx.x / count(quads)) {
        int row = 0, column = threadIdx.x % count(quads);
        while (column >= quads) column -= quads - ++row;
        i = row, j = column;
    }

    __device__ void add(const Bundle<T>& bundle, int slices) {
        const int lanes = slices * bundle.size, apart = bundle.quads * bundle.pitch;
        if (lane >= lanes) return;
#pragma unroll 1
        for (int line = lane; line < bundle.lines; line += lanes) {
            const T *left = bundle.tile() + i * bundle.pitch + line, *right = left + (j - i) * bundle.pitch;
            const T x[] = {left[0], left[apart], left[2 * apart], left[3 * apart]};
#pragma unroll
            for (int b = 0; b < 4; ++b)
#pragma unroll
                for (int a = 0; a < 4; ++a) sums[a][b] += x[a] * right[b * apart];
        }
    }

    // Joins the slices, through the tile's memory, into partial[group, :, :, share].
    __device__ void store(const Bundle<T>& bundle, int slices, T* partial) {
        const int m = bundle.m, shares = bundle.shares, group = bundle.first_group + lane;
        const int per_slice = count(bundle.quads) * bundle.size;
#pragma unroll
        for (int a = 0; a < 4; ++a) {
#pragma unroll
            for (int b = 0; b < 4; ++b) bundle.tile()[b * WIDE_THREADS + threadIdx.x] = sums[a][b];
            __syncthreads();  // the slices have handed over
#pragma unroll 1
            for (int b = 0; b < 4 && lane < bundle.size && group < bundle.groups; ++b) {
                const int row = i + a * bundle.quads, column = j + b * bundle.quads;
                if (row >= m || column >= m) continue;
                T sum = 0;
                for (int slice = 0; slice < slices; ++slice)
                    sum += bundle.tile()[b * WIDE_THREADS + slice * per_slice + threadIdx.x];
                T* const G = partial + Offset(group) * m * m * shares + bundle.share;
                G[Offset(row * m + column) * shares] = sum;
                if (i < j) G[Offset(column * m + row) * shares] = sum;
            }
            __syncthreads();  // the slices are joined
        }
    }
};

// Q goes to `out`, which may be V, and this block's share of QᴴQ to `partial`; either may be null.
// No column enters the computation of an earlier one.
template <class T>
KERNEL(WIDE_THREADS) solve_gram(const T* V, Layout v, Offset n, int groups, int bundle_size, int shift,
                                int slices, const T* __restrict__ R, int factors, T* out, Layout o,
                                T* partial) {
    // Here, and not in registers, the compiler cannot hold all that follows from it through the loop.
    __shared__ Bundle<T> bundle;
    if (threadIdx.x == 0) bundle.describe(v.m, groups, bundle_size, shift, factors);
    __syncthreads();  // the bundle is described
    bundle.prepare(R, factors);
    GramPatch<T> patch(bundle.quads);
    for (Offset top = Offset(bundle.share) << shift; top < n; top += Offset(bundle.shares) << shift) {
        bundle.visit(v, top, n, [=](T& x, Offset place, bool exists) { x = exists ? V[place] : 0; });
        __syncthreads();  // the tile is loaded
        for (int factor = 0; factor < factors; ++factor) bundle.substitute(factor);
        if (out)
            bundle.visit(o, top, n, [=](T& x, Offset place, bool exists) {
                if (exists) out[place] = x;
            });
        if (partial) patch.add(bundle, slices);
        __syncthreads();  // the tile is used up
    }
    if (partial) patch.store(bundle, slices, partial);
}
