// A tall matrix times, or divided by, a small one from the right. Lines do not interact, so a thread
// owns one line, and works through it in chunks of W columns.

// Columns first … first + W of the block's lines, in shared memory. Between calls, a thread touches
// only its own line. It also moves that line itself where that is coalesced; row-major data is
// moved by the whole block.
template <class T, int W>
struct Chunk {
    T entries[W][THREADS + 1];  // padded against bank conflicts

    __device__ T& operator[](int j) { return entries[j][threadIdx.x]; }

    __device__ void load(const T* V, Layout layout, Offset lines, int first) {
        if (!by_own_thread(layout)) __syncthreads();  // the last chunk is used up
        visit(layout, lines, first, [=](T& entry, Offset place) { entry = V[place]; });
        if (!by_own_thread(layout)) __syncthreads();  // the chunk is loaded
    }

    __device__ void store(T* V, Layout layout, Offset lines, int first) {
        if (!by_own_thread(layout)) __syncthreads();  // the chunk is complete
        visit(layout, lines, first, [=](T& entry, Offset place) { V[place] = entry; });
        if (!by_own_thread(layout)) __syncthreads();  // the chunk is stored
    }

    // How many of the chunk's columns exist.
    __device__ static int width(Layout layout, int first) {
        return layout.m - first < W ? layout.m - first : W;
    }

  private:
    __device__ static bool by_own_thread(Layout layout) { return W == 1 || layout.b <= 2; }

    template <class Move>
    __device__ void visit(Layout layout, Offset lines, int first, Move move) {
        const Offset top = Offset(blockIdx.x) * THREADS;
        const int rows = lines - top < THREADS ? lines - top : THREADS, count = width(layout, first);
        if (by_own_thread(layout)) {
            if (threadIdx.x >= rows) return;
            Offset place = layout.at(global_thread(), first);
#pragma unroll 4
            for (int j = 0; j < count; ++j) {
                move((*this)[j], place);
                place += layout.b == 1 ? layout.block_stride : j % 2 ? layout.block_stride - 1 : 1;
            }
        } else if (const int j = threadIdx.x % W; j < count) {
            const Offset start = layout.at(top, first + j);
#pragma unroll 2
            for (int row = threadIdx.x / W; row < rows; row += THREADS / W)
                move(entries[j][row], start + Offset(row) * layout.b);
        }
    }
};

// This thread's group's small matrix. They are stored as [row][column][group], so that a warp's
// reads are coalesced or broadcast, with the columns padded to a multiple of W.
template <class T, int W>
struct Small {
    const T* entries;
    int row_stride, groups;

    __device__ Small(const T* all, int columns, int groups)
        : entries(all + global_thread() % groups),
          row_stride(pieces_of(columns, W) * W * groups),
          groups(groups) {}

    __device__ const T* at(int row, int column) const {
        return entries + Offset(row) * row_stride + column * groups;
    }

    // y += sign·x·C[row … row + count, column … column + W]
    template <int sign>
    __device__ void accumulate(Chunk<T, W>& x, int count, int row, int column, T (&y)[W]) const {
#pragma unroll 1
        for (int i = 0; i < count; ++i) {
            const T xi = sign * x[i], *c = at(row + i, column);
#pragma unroll
            for (int j = 0; j < W; ++j, c += groups) y[j] += xi * *c;
        }
    }

    // x = x·C[first … first + count, first … first + count]⁻¹, from the upper triangle only
    __device__ void substitute(Chunk<T, W>& x, int count, int first) const {
#pragma unroll 1
        for (int j = 0; j < count; ++j) {
            const T* c = at(first, first + j);
            T rest = x[j];
#pragma unroll 4
            for (int i = 0; i < j; ++i, c += row_stride) rest -= x[i] * *c;
            x[j] = rest * (1 / *c);
        }
    }
};

// out = add + V·C, or V·C if add has no columns. `out` may be `add`; it may lie within V only if it
// has at most W columns.
template <class T, int W>
KERNEL(THREADS) combine(const T* V, Layout v, const T* coefficients, const T* add, Layout a, T* out,
                        Layout o, Offset lines, int groups) {
    __shared__ Chunk<T, W> x;
    const Small<T, W> C(coefficients, o.m, groups);
    const bool active = global_thread() < lines;
    for (int column = 0; column < o.m; column += W) {
        T y[W] = {};
        for (int row = 0; row < v.m; row += W) {
            x.load(V, v, lines, row);
            if (active) C.template accumulate<1>(x, x.width(v, row), row, column, y);
        }
        if (a.m > 0) x.load(add, a, lines, column);
#pragma unroll
        for (int j = 0; j < W; ++j) x[j] = active && column + j < a.m ? x[j] + y[j] : y[j];
        x.store(out, o, lines, column);
    }
}

// out = V·R₀⁻¹·R₁⁻¹⋯ by left-looking substitution, for `count` triangles stored one under another.
// No column enters the computation of an earlier one. `out` may be V. It serves single columns, and
// triangles too large for solve_gram.cu, with whose arithmetic it agrees to the bit.
template <class T, int W>
KERNEL(THREADS) solve(const T* V, Layout v, const T* factors, int count, T* out, Layout o,
                      Offset lines, int groups) {
    __shared__ Chunk<T, W> x;
    Small<T, W> R(factors, o.m, groups);
    const bool active = global_thread() < lines;
    for (int f = 0; f < count; ++f, R.entries = R.at(o.m, 0), V = out, v = o)
        for (int column = 0; column < o.m; column += W) {
            T rest[W];
            x.load(V, v, lines, column);
#pragma unroll
            for (int j = 0; j < W; ++j) rest[j] = active && column + j < o.m ? x[j] : 0;
            for (int row = 0; row < column; row += W) {
                x.load(out, o, lines, row);
                if (active) R.template accumulate<-1>(x, W, row, column, rest);
            }
            if (active) {
#pragma unroll
                for (int j = 0; j < W; ++j) x[j] = rest[j];
                R.substitute(x, x.width(o, column), column);
            }
            x.store(out, o, lines, column);
        }
}
