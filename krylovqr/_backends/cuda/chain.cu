// Small sparse products in turn, each out = α·A·X + Y, on row-major blocks of k columns.
// The columns are independent, so one thread block takes a column through all the products.

template <class S, class Value>
struct Link {
    const int *starts, *columns;
    const Value* values;
    const S *X, *Y;  // Y may be null, or `out`
    S* out;
    double alpha;
    int rows, height;
};

template <class S, class Value>
struct Chain {
    int k, count;
    Link<S, Value> links[MOST_LINKS];
};

template <class S, class Value>
KERNEL(THREADS) chain(const __grid_constant__ Chain<S, Value> work) {
    constexpr int NO_LONG_ROWS = 0x7FFFFFFF;
#pragma unroll 1
    for (int i = 0; i < work.count; ++i) {
        const Link<S, Value>& link = work.links[i];
        const Csr<S, Value, int> A{link.starts, link.columns, link.values, link.rows, NO_LONG_ROWS};
        A.times(link.X, Sweeps{work.k, 1, link.height}, [&](bool owns, Offset place, S sum) {
            if (!owns) return;
            sum = sum * converted<S>(from_real<Wide<S>>(link.alpha));
            link.out[place] = link.Y ? sum + link.Y[place] : sum;
        });
        __syncthreads();  // the product is written
    }
}
