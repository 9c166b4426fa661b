// Sums of blocks and sparse products. Blocks are row-major (n, k), with entries of type S.

template <class T>
struct alignas(2 * sizeof(T)) Complex {
    T re, im;

    __device__ Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
    __device__ Complex operator*(T x) const { return {re * x, im * x}; }
    __device__ Complex operator*(Complex z) const {
        return {re * z.re - im * z.im, re * z.im + im * z.re};
    }
};

// out = Σ c·Y over the first `terms` pairs, a thread to an entry. Any Y may be `out`.
template <class S>
__global__ void add(S* out, Offset size, int terms, S c0, const S* Y0, S c1, const S* Y1, S c2,
                    const S* Y2, S c3, const S* Y3) {
    const Offset entry = global_thread();
    if (entry >= size) return;
    S sum = Y0[entry] * c0;
    if (terms > 1) sum = sum + Y1[entry] * c1;
    if (terms > 2) sum = sum + Y2[entry] * c2;
    if (terms > 3) sum = sum + Y3[entry] * c3;
    out[entry] = sum;
}

// out = α·A·X + Σ c·Y for a CSR matrix A: a whole step of the Newton or Chebyshev recurrence.
// `team` neighbouring threads share an entry of `out`. A wide block needs one, and reads rows of X
// coalesced; a narrow block takes several, and reads rows of A coalesced.
template <class S, class Value, class Index>
__global__ void product(const Index* __restrict__ starts, const Index* __restrict__ columns,
                        const Value* __restrict__ values, const S* __restrict__ X, int k, int team,
                        S alpha, S* out, Offset size, int terms, S c0, const S* Y0, S c1,
                        const S* Y1, S c2, const S* Y2) {
    const Offset entry = Offset(blockIdx.x) * (THREADS / team) + threadIdx.x / team;
    const int member = threadIdx.x % team;
    S sum{};
    if (entry < size) {
        const Offset row = entry / k, column = entry % k, end = starts[row + 1];
        for (Offset p = Offset(starts[row]) + member; p < end; p += team)
            sum = sum + X[Offset(columns[p]) * k + column] * values[p];
    }
    sum = fold_team<Sum>(sum, team) * alpha;
    if (entry >= size || member > 0) return;
    if (terms > 0) sum = sum + Y0[entry] * c0;
    if (terms > 1) sum = sum + Y1[entry] * c1;
    if (terms > 2) sum = sum + Y2[entry] * c2;
    out[entry] = sum;
}
