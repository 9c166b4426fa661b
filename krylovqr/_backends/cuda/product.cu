// Sums of blocks and sparse products. Blocks are row-major (n, k), with entries of type S.

// out = Σ c·Y over the first `terms` pairs, a thread to an entry. Any Y may be `out`.
template <class S>
KERNEL(THREADS) add(S* out, Offset size, int terms, S c0, const S* Y0, S c1, const S* Y1, S c2,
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
template <class S, class Value, class Index>
KERNEL(THREADS) product(PRODUCT_PARAMETERS, S alpha, int terms, S c0, const S* Y0, S c1,
                        const S* Y1, S c2, const S* Y2) {
    PRODUCT_ARGUMENTS;
    A.times(X, sweeps, [=](bool owns, Offset place, S sum) {
        if (!owns) return;
        sum = sum * alpha;
        if (terms > 0) sum = sum + Y0[place] * c0;
        if (terms > 1) sum = sum + Y1[place] * c1;
        if (terms > 2) sum = sum + Y2[place] * c2;
        out[place] = sum;
    });
}
