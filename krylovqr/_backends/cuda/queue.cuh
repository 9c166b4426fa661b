// What the kernels of queue.py share: its state on the device, and sums over a whole grid.

// Small matrices are in double precision, whatever the blocks are in.
template <class S> struct Widened { using Type = double; };
template <class T> struct Widened<Complex<T>> { using Type = Complex<double>; };
template <class S> using Wide = typename Widened<S>::Type;

// A *round* lasts from one synchronization to the next. Events are marked with the number of
// their round, so that nothing has to be cleared.
struct Marks {
    double halted, degraded, steps;
};

// An *operand* is 4·slot, plus NEGATIVE and ADJOINT as they apply.
enum { NEGATIVE = 1, ADJOINT = 2, NONE = -1 };

template <class W>
struct Queue {
    Marks* marks;  // followed by rows of k numbers, as below
    W* slots;      // [slot][group][row][column]
    W* partial;    // [block of the grid][entry]
    unsigned* arrivals;  // for each tile of columns, the blocks that have left their share
    double round;
    Offset slot_size;
    int k, b;

    __device__ bool is_halted() const { return marks->halted == round; }
    __device__ double* scales() const { return reinterpret_cast<double*>(marks + 1); }
    __device__ double* targets() const { return scales() + k; }
    __device__ double* broken() const { return scales() + 2 * k; }
    __device__ double* estimates() const { return scales() + 3 * k; }
    __device__ double* log(int step) const { return scales() + Offset(4 + step) * k; }

    __device__ W& entry(int operand, int group, int i, int j) const {
        return slots[operand / 4 * slot_size + (group * b + i) * b + j];
    }

    __device__ W value(int operand, int group, int i, int j) const {
        const W x = operand & ADJOINT ? conjugate(entry(operand, group, j, i))
                                      : entry(operand, group, i, j);
        return operand & NEGATIVE ? x * -1.0 : x;
    }
};

// UᴴV for each group, taken sweep by sweep. Thread (slice·b + i)·width + c adds up entry (i, c) of
// the sweep's columns over every `slices`-th row. With b = 1 those are the rows that it holds.
template <class S>
struct InnerProducts {
    using W = Wide<S>;

    W sum{};

    // Takes this thread's entries of U and V, or zeros. `tiles` has room for two sweeps.
    __device__ void add(S u, S v, Sweeps sweeps, int b, S* tiles) {
        if (b == 1) {
            sum = sum + converted<W>(conjugate(u) * v);
            return;
        }
        tiles[threadIdx.x] = u, tiles[THREADS + threadIdx.x] = v;
        __syncthreads();  // both sweeps are in their tiles
        const int c = threadIdx.x % sweeps.width, i = c / b * b + sweeps.row() % b;
        const int slices = THREADS / (sweeps.width * b);
        S part{};
#pragma unroll 2
        for (int row = sweeps.row() / b; row < sweeps.height; row += slices)
            part = part + conjugate(tiles[row * sweeps.width + i]) * tiles[THREADS + row * sweeps.width + c];
        sum = sum + converted<W>(part);
        __syncthreads();  // both tiles are used up
    }

    // Each block leaves its share. The last to do so adds them all, in an order that never varies.
    __device__ void store(const Queue<W>& queue, int result, Sweeps sweeps, S* tiles) {
        __shared__ int is_last;
        const int b = queue.b, entries = sweeps.width * b, slices = THREADS / entries;
        const int tile = blockIdx.x % sweeps.tiles(), shares = sweeps.shares();
        W* const sums = reinterpret_cast<W*>(tiles);
        join(entries, sums);
        if (threadIdx.x < entries) queue.partial[Offset(blockIdx.x) * entries + threadIdx.x] = sum;
        __threadfence();
        __syncthreads();  // the share is visible to the whole device
        if (threadIdx.x == 0) is_last = atomicInc(queue.arrivals + tile, shares - 1) == shares - 1;
        __syncthreads();  // the block knows whether it is last
        if (!is_last) return;

        __threadfence();
        sum = {};
        const W* const first = queue.partial + tile * entries + threadIdx.x % entries;
#pragma unroll 4
        for (int share = threadIdx.x / entries; share < shares; share += slices)
            sum = sum + uncached(first + Offset(share) * sweeps.tiles() * entries);
        join(entries, sums);
        const int column = sweeps.column();
        if (threadIdx.x < entries && column < sweeps.k)
            queue.entry(result, column / b, sweeps.row(), column % b) = sum;
    }

  private:
    // Adds the slices into the first, as a tree.
    __device__ void join(int entries, W* sums) {
        const int slice = threadIdx.x / entries;
        for (int left = THREADS / entries, half; left > 1; left = half) {
            half = pieces_of(left, 2);
            if (half <= slice && slice < left) sums[threadIdx.x] = sum;
            __syncthreads();  // the upper slices have handed over
            if (slice + half < left) sum = sum + sums[threadIdx.x + half * entries];
        }
    }

    // Another multiprocessor wrote it, so this one's cache must not answer.
    __device__ static double uncached(const double* x) { return __ldcg(x); }
    __device__ static Complex<double> uncached(const Complex<double>* z) {
        return {__ldcg(&z->re), __ldcg(&z->im)};
    }
};
