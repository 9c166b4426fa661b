// Rows of A·X, for a CSR matrix A and a row-major block X (n, k).

// How a block's threads lie over a row-major block: each *sweep* takes `height` rows of `width`
// columns, and a thread keeps to one column. The blocks over those columns take sweeps in turn.
struct Sweeps {
    int k, width, height;

    __device__ int tiles() const { return pieces_of(k, width); }
    __device__ int share() const { return blockIdx.x / tiles(); }
    __device__ int shares() const { return gridDim.x / tiles(); }
    __device__ int column() const { return blockIdx.x % tiles() * width + threadIdx.x % width; }
    __device__ int row() const { return threadIdx.x / width; }  // in the sweep, if under `height`
    __device__ Offset first_top() const { return Offset(share()) * height; }
    __device__ Offset stride() const { return Offset(shares()) * height; }
};

// A row of more than `longest` entries is *long*. An earlier launch has then multiplied it in
// pieces of PIECE entries, which are the rows of `pieces` from first_piece[start / PIECE] on.
template <class S, class Value, class Index>
struct Csr {
    static constexpr int LOADS = WINDOW / THREADS;  // by each thread between barriers

    const Index* __restrict__ starts;
    const Index* __restrict__ columns;
    const Value* __restrict__ values;
    Offset rows;
    int longest;
    const int* __restrict__ first_piece;
    const S* __restrict__ pieces;

    // It is free for other use during `finish`, and after `times`.
    __device__ static S* window() {
        alignas(16) __shared__ S products[LOADS * (THREADS + THREADS / 32)];
        return products;
    }

    // For each sweep, every thread calls finish(whether it has an entry of A·X, its place, the
    // entry or zero). The whole block multiplies a window of the sweep's entries, evenly and
    // coalesced; then each thread adds up its own row's. X is not __restrict__: that would read it
    // through a cache that misses writes by the same kernel, and chain.cu makes such writes.
    template <class Finish>
    __device__ void times(const S* X, Sweeps sweeps, Finish finish) const {
        __shared__ Offset skip_to;  // the end of the last long row that a window has ended in
        const auto product = [&](int entry) -> S& {
            const int i = entry * sweeps.width + threadIdx.x % sweeps.width;
            return window()[i + i / 32];  // padded against bank conflicts
        };
        const int column = sweeps.column(), walkers = THREADS / sweeps.width;
        const bool loads = column < sweeps.k && sweeps.row() < walkers;
        if (threadIdx.x == 0) skip_to = 0;

        for (Offset top = sweeps.first_top(); top < rows; top += sweeps.stride()) {
            const Offset bottom = least(top + sweeps.height, rows), row = top + sweeps.row();
            const bool owns = loads && row < bottom;
            const Index start = owns ? starts[row] : 0, stop = owns ? starts[row + 1] : 0;
            const bool is_long = stop - start > longest;
            S sum{};
            for (Index begin = starts[top], last = starts[bottom]; begin < last;) {
                const int count = least<Index>(last - begin, LOADS * walkers);
                const Index end = begin + count;
#pragma unroll 64 / sizeof(S)  // more bytes in flight would spill
                for (int i = 0, entry = sweeps.row(); i < LOADS; ++i, entry += walkers)
                    if (loads && entry < count)
                        product(entry) = X[Offset(columns[begin + entry]) * sweeps.k + column] *
                                         values[begin + entry];
                __syncthreads();  // the window is multiplied
                if (!is_long) {
                    for (Index p = start > begin ? start : begin; p < least(stop, end); ++p)
                        sum = sum + product(p - begin);
                } else if (start <= end && end < stop && threadIdx.x % sweeps.width == 0) {
                    skip_to = stop;
                }
                __syncthreads();  // the window is used up
                begin = skip_to > end ? skip_to : end;
            }
            if (is_long && pieces) {
                const S* piece = pieces + Offset(first_piece[start / PIECE]) * sweeps.k + column;
                for (Offset p = start; p < stop; p += PIECE, piece += sweeps.k) sum = sum + *piece;
            }
            finish(owns, row * sweeps.k + column, sum);
        }
    }
};

// A kernel's parameters for a Csr named A and its Sweeps; separate scalars are quickest to launch.
#define PRODUCT_PARAMETERS                                                                     \
    const Index *__restrict__ starts, const Index *__restrict__ columns,                       \
        const Value *__restrict__ values, Offset rows, int longest, const int *first_piece,    \
        int k, int width, int height, const S *pieces, const S *__restrict__ X, S *out
#define PRODUCT_ARGUMENTS                                                                      \
    const Csr<S, Value, Index> A{starts, columns, values, rows, longest, first_piece, pieces}; \
    const Sweeps sweeps { k, width, height }
