// Reductions down the rows, in two launches and without atomics, so that they repeat bit for bit.
//
// First the lines are dealt in turn to groups·shares *lanes*. A lane thus meets one group only, and
// leaves its share of each of that group's results in `partial`. Then `fold` joins the shares.

constexpr int DEPTH = 4;  // lines that a lane loads between barriers

// One thread's part in copying SIDE columns of a block's lanes to shared memory. Neighbouring
// threads take neighbouring addresses, whether the panel is row-major, column-major or between.
template <class T, int SIDE>
struct Loader {
    static constexpr int LANES = THREADS / SIDE;
    using Tile = T[DEPTH][SIDE][LANES + 1];  // padded against bank conflicts

    int lane, column, b;
    Offset line, start;
    bool active;

    __device__ Loader(Layout layout, int first_column, Offset first_lane, Offset lanes) {
        int run = 1;
        while (run < layout.b && run < SIDE) run *= 2;
        lane = threadIdx.x / run % LANES;
        column = threadIdx.x / (run * LANES) * run + threadIdx.x % run;
        b = layout.b;
        line = first_lane + lane;
        start = layout.at(0, first_column + column);
        active = line < lanes && first_column + column < layout.m;
    }

    __device__ void load_next(const T* __restrict__ V, Offset lines, Offset lanes, Tile& tile) {
#pragma unroll
        for (int d = 0; d < DEPTH; ++d, line += lanes)
            tile[d][column][lane] = active && line < lines ? V[start + line * b] : T(0);
    }
};

// partial[g, i, j, share] = Σ U[line, i]·V[line, j] over a lane's lines. A block makes an S²×S² tile
// for THREADS/S² lanes, and a thread S×S entries for one lane. If U is V, half the tiles are mirrored.
template <class T, int S>
KERNEL(THREADS) gram(const T* __restrict__ U, Layout u, const T* __restrict__ V, Layout v,
                     int symmetric, Offset lines, int groups, int shares, T* partial) {
    constexpr int SIDE = S * S, LANES = Loader<T, SIDE>::LANES;
    __shared__ typename Loader<T, SIDE>::Tile left, right;

    const int across = (v.m + SIDE - 1) / SIDE, tiles = (u.m + SIDE - 1) / SIDE * across;
    const int top = blockIdx.x % tiles / across * SIDE, edge = blockIdx.x % across * SIDE;
    if (symmetric && top > edge) return;
    const Offset lanes = Offset(groups) * shares, first_lane = Offset(blockIdx.x / tiles) * LANES;
    const int lane = threadIdx.x % LANES;
    const int i0 = threadIdx.x / LANES / S * S, j0 = threadIdx.x / LANES % S * S;

    Loader<T, SIDE> from_u(u, top, first_lane, lanes), from_v(v, edge, first_lane, lanes);
    T sums[S][S] = {};
    for (Offset line = first_lane; line < lines; line += DEPTH * lanes) {
        from_u.load_next(U, lines, lanes, left);
        from_v.load_next(V, lines, lanes, right);
        __syncthreads();  // the tiles are loaded
#pragma unroll
        for (int d = 0; d < DEPTH; ++d)
#pragma unroll
            for (int i = 0; i < S; ++i)
#pragma unroll
                for (int j = 0; j < S; ++j)
                    sums[i][j] += left[d][i0 + i][lane] * right[d][j0 + j][lane];
        __syncthreads();  // the tiles are used up
    }

    if (first_lane + lane >= lanes) return;
    const Offset group = (first_lane + lane) % groups, share = (first_lane + lane) / groups;
    T* result = partial + group * u.m * v.m * shares + share;
#pragma unroll
    for (int i = 0; i < S; ++i)
#pragma unroll
        for (int j = 0; j < S; ++j) {
            const Offset row = top + i0 + i, column = edge + j0 + j;
            if (row >= u.m || column >= v.m) continue;
            result[(row * v.m + column) * shares] = sums[i][j];
            if (symmetric && top < edge) result[(column * v.m + row) * shares] = sums[i][j];
        }
}

// partial[basis_block, c, share] = max |V[basis_block, i, c]| over a lane's rows: each column is its own group.
template <class T>
KERNEL(THREADS) largest(const T* __restrict__ V, Offset block_stride, int basis_blocks, Offset n, int k,
                        int shares, T* partial) {
    const Offset lanes = Offset(k) * shares;
    const Offset basis_block = global_thread() / lanes, lane = global_thread() % lanes;
    if (basis_block >= basis_blocks) return;
    T bound = 0;
    for (Offset place = lane; place < n * k; place += lanes) {
        const T value = V[basis_block * block_stride + place];
        bound = Max::of(bound, value < 0 ? -value : value);
    }
    partial[(basis_block * k + lane % k) * shares + lane / k] = bound;
}

// out[r] = the sum or maximum of partial[r, :], in double precision, by `team` threads.
template <class T, class Fold>
KERNEL(THREADS) fold(const T* __restrict__ partial, Offset results, int shares, int team,
                     double* out) {
    const Offset result = global_thread() / team;
    const int member = threadIdx.x % team;
    double value = 0;
    if (result < results)
        for (int share = member; share < shares; share += team)
            value = Fold::of(value, double(partial[result * shares + share]));
    value = fold_team<Fold>(value, team);
    if (result < results && member == 0) out[result] = value;
}
