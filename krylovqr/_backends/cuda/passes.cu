// The queue's passes over row-major blocks (n, k). A sweep's columns are whole groups of b.

// out = add + V·C; `add` or V may be null. With a denominator, b = 1 and C is a quotient that
// algebra.cu has yet to take, and is zero where that will be.
template <class S>
struct Update {
    const S *V, *add;
    S* out;
    int numerator, denominator;

    __device__ S coefficient(const Queue<Wide<S>>& queue, int i, int column) const {
        const auto C = queue.value(numerator, column / queue.b, i, column % queue.b);
        if (denominator == NONE) return converted<S>(C);
        const auto ratio = quotient(C, queue.value(denominator, column, 0, 0));
        return is_finite(ratio) && queue.scales()[column] != 0 ? converted<S>(ratio) : S{};
    }
};

template <class S>
struct Updates {
    Offset rows;
    Sweeps sweeps;
    int count;
    const S *U, *V;
    Offset result;
    Update<S> list[MOST_UPDATES];
};

// The updates in turn, and then result = UᴴV unless it is NONE, in one pass. Any blocks may coincide.
template <class S>
KERNEL(THREADS) update(const __grid_constant__ Queue<Wide<S>> queue,
                       const __grid_constant__ Updates<S> work) {
    __shared__ S coefficients[MOST_UPDATES][THREADS];  // [row of C][column of the sweep]
    alignas(16) __shared__ S tiles[2 * THREADS];
    if (queue.is_halted()) return;
    const Sweeps sweeps = work.sweeps;
    const int b = queue.b, column = sweeps.column(), c = threadIdx.x % sweeps.width;
#pragma unroll 1
    for (int u = 0; u < work.count; ++u)
        if (work.list[u].V && sweeps.row() < b && column < sweeps.k)
            coefficients[u][threadIdx.x] = work.list[u].coefficient(queue, sweeps.row(), column);
    __syncthreads();  // the coefficients are loaded

    InnerProducts<S> products;
    for (Offset top = sweeps.first_top(); top < work.rows; top += sweeps.stride()) {
        const Offset row = top + sweeps.row(), place = row * sweeps.k + column;
        const bool owns = sweeps.row() < sweeps.height && row < work.rows && column < sweeps.k;
        const S* written = nullptr;
        S y{};
        const auto read = [&](const S* Y) { return !owns || !Y ? S{} : Y == written ? y : Y[place]; };
#pragma unroll 1
        for (int u = 0; u < work.count; ++u) {
            const Update<S>& update = work.list[u];
            const S x = read(update.V);
            y = read(update.add);
            if (update.V && b == 1) {
                if (owns) y = y + x * coefficients[u][c];
            } else if (update.V) {
                tiles[threadIdx.x] = x;
                __syncthreads();  // the sweep is in its tile
#pragma unroll 2
                for (int i = 0; i < b && owns; ++i)
                    y = y + tiles[threadIdx.x - c % b + i] * coefficients[u][i * sweeps.width + c];
                __syncthreads();  // the sweep is combined
            }
            if (owns) update.out[place] = y;
            written = update.out;
        }
        if (work.result != NONE) products.add(read(work.U), read(work.V), sweeps, b, tiles);
    }
    if (work.result != NONE) products.store(queue, work.result, sweeps, tiles);
}

// out = A·X, and result = Xᴴ·out unless it is NONE.
template <class S, class Value, class Index>
KERNEL(THREADS) product_inner(PRODUCT_PARAMETERS, const __grid_constant__ Queue<Wide<S>> queue,
                              Offset result) {
    if (queue.is_halted()) return;
    PRODUCT_ARGUMENTS;
    InnerProducts<S> products;
    A.times(X, sweeps, [&](bool owns, Offset place, S sum) {
        if (owns) out[place] = sum;
        if (result != NONE) products.add(owns ? X[place] : S{}, sum, sweeps, queue.b, A.window());
    });
    if (result != NONE) products.store(queue, result, sweeps, A.window());
}
