// Loops over the rows of a CSR matrix in double precision, a thread to a row, for set-ups.
// `SparseArrays` says what each computes. Row i leans on column j with the weight −Re(a_ij / a_ii).

#define ROWS(V) int rows, const int* starts, const int* columns, const V* values
#define THIS_ROW                         \
    if (global_thread() >= rows) return; \
    const int i = int(global_thread()), begin = starts[i], end = starts[i + 1]

template <class V>
__device__ V reciprocal(V a) { return modulus(a) == 0 ? V{} : quotient(from_real<V>(1), a); }

// How many of each row's entries are zero, repeated or out of order.
template <class V>
KERNEL(THREADS) count_faults(ROWS(V), int* faults) {
    THIS_ROW;
    int count = 0;
    for (int e = begin; e < end; ++e)
        count += modulus(values[e]) == 0 || (e > begin && columns[e] <= columns[e - 1]);
    faults[i] = count;
}

// In place, for sorted rows: sums duplicates, drops zeros, and leaves each row's new length.
template <class V>
KERNEL(THREADS) merge_rows(int rows, const int* starts, int* columns, V* values, int* lengths) {
    THIS_ROW;
    int kept = begin;
    for (int e = begin; e < end;) {
        const int j = columns[e];
        V sum{};
        for (; e < end && columns[e] == j; ++e) sum = sum + values[e];
        if (modulus(sum) != 0) columns[kept] = j, values[kept++] = sum;
    }
    lengths[i] = kept - begin;
}

// Fills row i from the old entries that begin at sources[i].
template <class V>
KERNEL(THREADS) copy_rows(int rows, const int* starts, int* columns, V* values, const int* sources,
                          const int* old_columns, const V* old_values) {
    THIS_ROW;
    for (int e = begin, old = sources[i]; e < end; ++e, ++old)
        columns[e] = old_columns[old], values[e] = old_values[old];
}

// The values of diag(left)·A·diag(right) + diag(shift); `shift` may be null.
template <class V>
KERNEL(THREADS) scale_rows(ROWS(V), const V* left, const V* right, const V* shift, V* out) {
    THIS_ROW;
    for (int e = begin; e < end; ++e) {
        const V entry = left[i] * values[e] * right[columns[e]];
        out[e] = shift && columns[e] == i ? entry + shift[i] : entry;
    }
}

// Σ_j a_ij·b_ij, for sorted rows.
template <class V>
KERNEL(THREADS) row_products(ROWS(V), const int* b_starts, const int* b_columns, const V* b_values,
                             V* out) {
    THIS_ROW;
    V sum{};
    for (int e = begin, f = b_starts[i]; e < end && f < b_starts[i + 1];) {
        const int j = columns[e], b_j = b_columns[f];
        if (j == b_j) sum = sum + values[e] * b_values[f];
        e += j <= b_j, f += b_j <= j;
    }
    out[i] = sum;
}

// The diagonal; and of each row divided by it, Σ a, Σ |a|, Σ |a|² and the largest weight.
template <class V>
KERNEL(THREADS) summarize(ROWS(V), V* diagonal, V* sums, double* moduli, double* squares,
                          double* heaviest) {
    THIS_ROW;
    V own{}, sum{};
    for (int e = begin; e < end; ++e)
        if (columns[e] == i) own = values[e];
    const V inverse = reciprocal(own);
    double size_sum = 0, square_sum = 0, most = 0;
    for (int e = begin; e < end; ++e) {
        const V entry = values[e] * inverse;
        const double size = modulus(entry);
        sum = sum + entry, size_sum += size, square_sum += size * size;
        most = Max::of(most, -real_part(entry));
    }
    diagonal[i] = own, sums[i] = sum, moduli[i] = size_sum, squares[i] = square_sum, heaviest[i] = most;
}

// The strength s = weight·|a_ii| of each entry, or zero unless s ≥ left_i·right_j > 0.
template <class V>
KERNEL(THREADS) strong_couplings(ROWS(V), const V* diagonal, const double* left, const double* right,
                                 double* out) {
    THIS_ROW;
    const V sign = reciprocal(diagonal[i]) * modulus(diagonal[i]);
    for (int e = begin; e < end; ++e) {
        const double strength = -real_part(values[e] * sign), bound = left[i] * right[columns[e]];
        out[e] = bound > 0 && strength >= bound ? strength : 0;
    }
}

// The largest x over row i itself and the columns of its positive entries.
template <class T>
KERNEL(THREADS) neighbours_max(ROWS(double), const T* x, T* out) {
    THIS_ROW;
    T most = x[i];
    for (int e = begin; e < end; ++e)
        if (values[e] > 0) most = Max::of(most, x[columns[e]]);
    out[i] = most;
}

// A row without a label takes that of its largest positive entry whose column has one.
template <class Label>
KERNEL(THREADS) join_strongest(ROWS(double), const Label* labels, Label* out) {
    THIS_ROW;
    Label label = labels[i];
    double best = 0;
    for (int e = label < 0 ? begin : end; e < end; ++e)
        if (values[e] > best && labels[columns[e]] >= 0) best = values[e], label = labels[columns[e]];
    out[i] = label;
}

// The entries of (|F| − ω·F)·T, one for each of A's and not yet summed; and |F| in `norms`.
template <class V>
KERNEL(THREADS) smooth_aggregates(ROWS(V), const V* diagonal, const V* sums, const double* floors,
                                  const int* aggregates, double omega, int* targets, double* shares,
                                  double* norms) {
    THIS_ROW;
    const V inverse = reciprocal(diagonal[i]);
    const double excess = Max::of(real_part(sums[i]), 0.0);
    double total = 0;
    int own = -1;
    for (int e = begin; e < end; ++e) {
        const double weight = -real_part(values[e] * inverse), kept = weight >= floors[i] ? weight : 0;
        const int target = aggregates[columns[e]];
        total += kept;
        targets[e] = target < 0 ? 0 : target;
        shares[e] = target < 0 || aggregates[i] < 0 ? 0 : omega * kept;
        if (columns[e] == i && target >= 0) own = e;
    }
    if (own >= 0) shares[own] = (2 - omega) * total + (1 - omega) * excess;
    norms[i] = 2 * total + excess;
}

// In place: shares out the entries below `cutoff` times the row's largest, and divides by `norms`.
template <class T>
KERNEL(THREADS) truncate_rows(int rows, const int* starts, T* values, const T* norms, T cutoff) {
    THIS_ROW;
    T most = 0, whole = 0, kept = 0;
    for (int e = begin; e < end; ++e) whole += values[e], most = Max::of(most, modulus(values[e]));
    for (int e = begin; e < end; ++e) kept += modulus(values[e]) >= cutoff * most ? values[e] : 0;
    const T factor = whole * reciprocal(kept * norms[i]);
    for (int e = begin; e < end; ++e)
        values[e] = modulus(values[e]) >= cutoff * most ? factor * values[e] : 0;
}

// B = Q·R on the unknowns of aggregate i, whose nodes are `members`, by modified Gram-Schmidt.
// B is row-major with m columns. Q's columns become rows i·m, … of a CSR matrix; R (rows, m, m) is zero.
template <class V>
KERNEL(THREADS) fit_vectors(int rows, const int* starts, const int* members, int size, int m,
                            const V* B, double tolerance, int* ends, int* unknowns, V* Q, V* R) {
    THIS_ROW;
    const int length = (end - begin) * size, first = begin * size * m;
    const auto inner = [&](int a, int b) {
        V sum{};
#pragma unroll 1
        for (int t = 0; t < length; ++t) sum = sum + conjugate(Q[a + t]) * Q[b + t];
        return sum;
    };
    for (int c = 0, q = first; c < m; ++c, q += length) {
        ends[i * m + c] = q + length;
#pragma unroll 1
        for (int t = 0; t < length; ++t) {
            unknowns[q + t] = members[begin + t / size] * size + t % size;
            Q[q + t] = B[Offset(unknowns[q + t]) * m + c];
        }
        const double before = sqrt(real_part(inner(q, q)));
        for (int b = 0, p = first; b < c; ++b, p += length) {
            const V r = R[Offset(i * m + b) * m + c] = inner(p, q);
#pragma unroll 1
            for (int t = 0; t < length; ++t) Q[q + t] = Q[q + t] - Q[p + t] * r;
        }
        const double after = sqrt(real_part(inner(q, q)));
        const double norm = after > tolerance * before ? after : 0, factor = reciprocal(norm);
        R[Offset(i * m + c) * m + c] = from_real<V>(norm);
#pragma unroll 1
        for (int t = 0; t < length; ++t) Q[q + t] = Q[q + t] * factor;
    }
}

// Pseudo-random numbers ±[1, 2), as `SparseArrays.noise` makes them.
template <class T>
KERNEL(THREADS) noise(Offset n, Offset offset, T* out) {
    const Offset i = global_thread();
    if (i >= n) return;
    const Bits z = splitmix64(Bits(offset + i), 1);
    out[i] = (z & 1 ? -1 : 1) * (1 + T(z >> 44) / (1 << 20));
}
