// The queue's small algebra: one block runs a short program on stacks of b×b matrices, a thread to
// an entry. Each operation has its definition in the reference, ../queue.py.

enum Operation { MULTIPLY, RATIO, CHOLESKY, ELIMINATE, TRACK };

// An instruction is its operation, the number of its operands, and those: inputs, then results.
struct Program {
    double denominator_limit, basis_limit, least_square, largest_square;
    int step, length;
    int words[PROGRAM_WORDS];
};

// What TRACK found. The largest over all columns decides.
enum Verdict { IDLE, LIVE, BROKEN, DEGRADED };

// Entry (i, j) of one group's matrices. Spare threads go through the motions, and write nothing.
template <class W>
struct Entry {
    const Queue<W>& queue;
    const Program& program;
    int b, i, j, group, corner;  // the corner is the thread of entry (0, 0)
    bool is_spare;

    __device__ Entry(const Queue<W>& queue, const Program& program, int first_group)
        : queue(queue), program(program), b(queue.b), i(threadIdx.x / b % b), j(threadIdx.x % b) {
        const int team = threadIdx.x / (b * b);
        is_spare = team >= THREADS / (b * b) || first_group + team >= queue.k / b;
        group = first_group + (is_spare ? 0 : team), corner = is_spare ? 0 : team * b * b;
    }

    __device__ W get(int operand) const { return queue.value(operand, group, i, j); }

    __device__ void set(int operand, W x, bool is_busy = true) const {
        if (!is_spare) queue.entry(operand, group, i, j) = is_busy ? x : W{};
    }

    __device__ W product(int left, int right) const {
        W sum{};
#pragma unroll 1
        for (int l = 0; l < b; ++l)
            sum = sum + queue.value(left, group, i, l) * queue.value(right, group, l, j);
        return sum;
    }

    // Adds up what `count` of the group's threads offer, `stride` apart from the `first` on.
    // A barrier must pass between two calls.
    __device__ double total(double offer, int first, int count, int stride) const {
        __shared__ double offers[THREADS];
        offers[threadIdx.x] = offer;
        __syncthreads();  // the terms are offered
        double sum = 0;
        for (int l = 0; l < count; ++l) sum += offers[corner + first + l * stride];
        return sum;
    }

    // x = G⁻¹·x by Gauss–Jordan elimination, which needs no pivoting as G should be definite.
    // Returns G's scaled condition, or NaN if x is not finite.
    __device__ double solve(W G, W& x) const {
        __shared__ W rows[3][THREADS];
        W own[] = {G, x, from_real<W>(i == j)};
#pragma unroll 1
        for (int p = 0; p < b; ++p) {
#pragma unroll
            for (int m = 0; m < 3; ++m) rows[m][threadIdx.x] = own[m];
            __syncthreads();  // the pivot's row is published
            const W multiple = i == p ? from_real<W>(-1) : rows[0][corner + i * b + p];
            const W factor = quotient(multiple, rows[0][corner + p * b + p]);
#pragma unroll
            for (int m = 0; m < 3; ++m)
                own[m] = (i == p ? W{} : own[m]) - factor * rows[m][corner + p * b + j];
            __syncthreads();  // the pivot's column is eliminated
        }
        x = own[1];
        return total((i == j ? modulus(G * own[2]) : 0) + 0 * modulus(x), 0, b * b, 1);
    }

    // Breaks the group if it has failed, and tells whether it is still busy.
    __device__ bool survives(bool has_failed) const {
        double* const scales = queue.scales() + group * b;
        bool is_busy = false;
#pragma unroll 1
        for (int l = 0; l < b; ++l) is_busy |= scales[l] != 0;
        __syncthreads();  // the scales are read
        if (has_failed && !is_spare && i == 0 && scales[j] != 0)
            scales[j] = 0, queue.broken()[group * b + j] = queue.round;
        return is_busy && !has_failed;
    }

    __device__ void ratio(const int* operands) const {
        const W denominator = get(operands[0]);
        W x = get(operands[1]);
        if (b == 1) x = quotient(x, denominator);
        const bool holds = b == 1 ? is_finite(x) : solve(denominator, x) <= program.denominator_limit;
        set(operands[2], x, survives(!holds));
    }

    // For b = 1.
    __device__ void cholesky(const int* operands) const {
        const double G = real_part(get(operands[0])), R = sqrt(G);
        const bool is_busy = survives(!is_finite(R));
        set(operands[1], from_real<W>(R), is_busy);
        set(operands[2], from_real<W>(1 / R), is_busy && G != 0);
    }

    // For b = 1, where Ω is a Givens rotation.
    __device__ void eliminate(const int* operands) const {
        enum { C, S, S_TILDE, C_TILDE, TWO_ABOVE, ABOVE, SUM, SUM_BEFORE, ALPHA, BETA, RESULTS };
        const auto in = [=](int which) { return get(operands[which]); };
        const W one_above = conjugate(in(C)) * in(ABOVE) + conjugate(in(S_TILDE)) * in(ALPHA);
        const W pivot = conjugate(in(S)) * in(ABOVE) + conjugate(in(C_TILDE)) * in(ALPHA);
        const double inverse = 1 / modulus(Complex<double>{modulus(pivot), modulus(in(BETA))});
        const W sum = (from_real<W>(1) - in(SUM) * one_above - in(SUM_BEFORE) * in(TWO_ABOVE)) * inverse;
        const double size = Max::of(modulus(one_above), Max::of(modulus(in(ALPHA)), modulus(in(BETA))));
        const bool is_busy = survives(!(size * modulus(sum) <= program.denominator_limit));

        const int* result = operands + RESULTS;
        const auto out = [&](W x) { set(*result++, x, is_busy); };
        const W c = pivot * inverse, s_tilde = in(BETA) * inverse;
        out(in(TWO_ABOVE)), out(one_above), out(from_real<W>(inverse));
        out(c), out(conjugate(s_tilde) * -1.0), out(s_tilde), out(conjugate(c));
        out(conjugate(in(BETA) * in(S_TILDE))), out(conjugate(in(BETA) * in(C_TILDE)));
        out(sum), out(in(SUM));
    }

    __device__ Verdict track(const int* operands) const {
        const int step = operands[0], sigma = operands[1], G = operands[2], column = group * b + j;
        double& scale = queue.scales()[column];
        set(operands[3], get(step) * scale);
        const double square = total(real_part(conjugate(get(sigma)) * product(G, sigma)), j, b, b);
        const bool is_degraded = is_finite(program.basis_limit) && !is_healthy(get(G));
        if (is_spare) return IDLE;
        if (i > 0) return is_degraded ? DEGRADED : IDLE;

        double& estimate = queue.estimates()[column];
        if (scale != 0) {
            estimate = sqrt(modulus(square));
            if (!(estimate > queue.targets()[column])) scale = 0;
            if (estimate != estimate) queue.broken()[column] = queue.round;
        }
        queue.log(program.step)[column] = estimate;
        if (is_degraded) return DEGRADED;
        return queue.broken()[column] == queue.round ? BROKEN : scale != 0 ? LIVE : IDLE;
    }

    __device__ bool is_healthy(W G) const {
        W none{};
        const double condition = solve(G, none), square = real_part(G);
        const bool in_range = program.least_square < square && square < program.largest_square;
        return condition < program.basis_limit && (i != j || in_range);
    }
};

// A TRACK is the last instruction of its program, so a halt takes effect with the next launch.
template <class W>
__global__ void __launch_bounds__(THREADS, 1)
    algebra(const __grid_constant__ Queue<W> queue, const __grid_constant__ Program program) {
    if (queue.is_halted()) return;
    int verdict = NONE;
    for (int first = 0; first < queue.k / queue.b; first += THREADS / (queue.b * queue.b)) {
        const Entry<W> entry(queue, program, first);
        for (int at = 0; at < program.length; at += 2 + program.words[at + 1]) {
            const int operation = program.words[at], *operands = program.words + at + 2;
            if (operation == MULTIPLY) entry.set(operands[2], entry.product(operands[0], operands[1]));
            if (operation == RATIO) entry.ratio(operands);
            if (operation == CHOLESKY) entry.cholesky(operands);
            if (operation == ELIMINATE) entry.eliminate(operands);
            if (operation == TRACK) verdict = Max::of<int>(verdict, entry.track(operands));
            __syncthreads();  // the instruction is done
        }
    }
    verdict = fold_team<Max>(verdict, THREADS);
    if (threadIdx.x > 0 || verdict == NONE) return;
    queue.marks->steps = program.step + 1;
    if (verdict != LIVE) queue.marks->halted = queue.round;
    if (verdict == DEGRADED) queue.marks->degraded = queue.round;
}
